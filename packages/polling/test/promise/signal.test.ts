import { getEventListeners } from "node:events"
import { assert, describe, it, vi } from "vitest"
import { Cadence, PollingPromise, Shutdown } from "../../src/index.ts"
import { advance, never, onFakeTimers, outcome } from "./support.ts"

const { events, logs, mark } = onFakeTimers()

describe("under fake timers", () => {
  describe("signal", () => {
    it("stops its pollers by their policies, through one listener", async () => {
      const controller = new AbortController()
      const { signal } = controller
      const pollers = [Shutdown.signal, Shutdown.flushWithin(50)].map((shutdown, index) =>
        PollingPromise.start(() => mark(`run ${index}`), { schedule: 100, shutdown, signal })
      )
      assert.lengthOf(getEventListeners(signal, "abort"), 1)
      await advance(10)
      controller.abort()
      await Promise.all(pollers.map((poller) => poller.await()))
      await advance(500)
      assert.deepStrictEqual(events, ["run 0@0", "run 1@0", "run 1@10"])
      assert.deepStrictEqual([logs, vi.getTimerCount()], [[], 0])
    })

    it("lets nothing run once it has aborted, not even a last run or wakeOn", async () => {
      const wakeOn = vi.fn()
      const options = { schedule: 5, shutdown: Shutdown.flushWithin(50), signal: AbortSignal.abort(), wakeOn }
      const poller = PollingPromise.start(() => mark("run"), options)
      await poller.cancel()
      assert.deepStrictEqual([events, wakeOn.mock.calls, (await poller.status()).state], [[], [], "stopped"])
    })

    it("keeps no listener once its pollers have ended", async () => {
      const { signal } = new AbortController()
      await PollingPromise.start(() => {}, { schedule: 5, signal }).cancel()
      await PollingPromise.start(() => {}, { schedule: Cadence.until(5, () => true), signal }).join()
      assert.lengthOf(getEventListeners(signal, "abort"), 0)
    })

    it("logs a missed deadline, unless someone is waiting to hear of it", async () => {
      const controller = new AbortController()
      const options = { schedule: 5, shutdown: Shutdown.waitWithin(50), signal: controller.signal }
      PollingPromise.start(never, { ...options, name: "alone" })
      const awaited = PollingPromise.start(never, { ...options, name: "awaited" })
      controller.abort()
      const [result] = await Promise.all([outcome(awaited[Symbol.asyncDispose]()), advance(50)])
      assert.strictEqual(result, "CancelTimeout@50")
      assert.lengthOf(logs, 1)
      assert.match(logs[0]!, /missed its shutdown deadline[^]*alone/)
    })
  })
})
