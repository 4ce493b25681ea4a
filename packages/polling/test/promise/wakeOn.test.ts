import { EventEmitter, on } from "node:events"
import { assert, describe, it, vi } from "vitest"
import { PollingPromise, Shutdown } from "../../src/index.ts"
import { advance, never, onFakeTimers, sleep } from "./support.ts"

const { events, logs, mark } = onFakeTimers()

describe("under fake timers", () => {
  describe("wakeOn", () => {
    it("listens before the first run, and any number of pushes during a run give one more", async () => {
      const emitter = new EventEmitter()
      const run = async () => {
        mark(`run with ${emitter.listenerCount("push")}`)
        await sleep(10)
      }
      const poller = PollingPromise.start(run, { schedule: 1000, wakeOn: (signal) => on(emitter, "push", { signal }) })
      for (let i = 0; i < 5; i++) emitter.emit("push")
      await advance(100)
      emitter.emit("push")
      await advance(100)
      await poller.cancel()
      // A turn of the event loop, which stands between two runs, takes a fake millisecond.
      assert.deepStrictEqual(events, ["run with 1@0", "run with 1@11", "run with 1@100"])
      assert.deepStrictEqual([emitter.listenerCount("push"), logs], [0, []])
    })

    it("a stop does not wait for an iterator that is stuck, and tells it to return", async () => {
      const iterator = { next: never, return: vi.fn(never) }
      const wakeOn = () => ({ [Symbol.asyncIterator]: () => iterator })
      const poller = PollingPromise.start(() => {}, { schedule: 5, shutdown: Shutdown.wait, wakeOn })
      await poller.cancel()
      await poller.await()
      assert.lengthOf(iterator.return.mock.calls, 1)
    })

    it("an iterable that throws is logged, has its signal aborted, and is asked for again", async () => {
      const signals: Array<AbortSignal> = []
      await using _ = PollingPromise.start(() => mark("run"), {
        schedule: "1 hour",
        async *wakeOn(signal) {
          if (signals.push(signal) === 1) throw new Error("connection lost")
          yield sleep(10)
          await never()
        }
      })
      await advance(5000)
      assert.deepStrictEqual(events, ["run@0", "run@1010"])
      assert.deepStrictEqual([signals[0]!.aborted, signals[1]!.aborted, logs.length], [true, false, 1])
      assert.match(logs[0]!, /WARN[^]*connection lost/)
    })
  })
})
