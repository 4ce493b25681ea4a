import { assert, describe, expect, it, vi } from "vitest"
import { PollingPromise } from "../../src/index.ts"
import { advance, never, onFakeTimers, outcome } from "./support.ts"

const { events, logs, mark } = onFakeTimers()

describe("under fake timers", () => {
  describe("waitFor", () => {
    it("resolves with the result that passes, and leaves no timer", async () => {
      let count = 0
      const waited = PollingPromise.waitFor(async () => ++count, { until: (n) => n === 3, schedule: 10, within: 1000 })
      const [result] = await Promise.all([outcome(waited), advance(20)])
      assert.deepStrictEqual([result, vi.getTimerCount()], ["3@20", 0])
    })

    it("without until, resolves with the first success", async () => {
      let count = 0
      const waited = PollingPromise.waitFor(async () => (++count < 3 ? Promise.reject(new Error()) : 0), {
        schedule: 10
      })
      assert.strictEqual((await Promise.all([outcome(waited), advance(100)]))[0], "0@20")
    })

    it("rejects on time though a check hangs, and aborts that check's signal", async () => {
      const signals: Array<AbortSignal> = []
      const check = async ({ signal }: PollingPromise.Checker) => (signals.push(signal) === 1 ? "pending" : never())
      const waited = PollingPromise.waitFor(check, { until: () => false, schedule: 10, within: 50 })
      const [result] = await Promise.all([outcome(waited), advance(100)])
      assert.strictEqual(result, "WaitTimeout@50")
      await expect(waited).rejects.toMatchObject({ attempts: 2, lastResult: { value: "pending" } })
      assert.deepStrictEqual([signals[1]!.aborted, logs], [true, []])
    })

    it("a rejection ends it, unless retryIf takes it", async () => {
      const errors = [new RangeError(), new TypeError()]
      const retryIf = (error: unknown) => error instanceof RangeError
      const waited = PollingPromise.waitFor(() => Promise.reject(errors.shift()), {
        until: () => true,
        schedule: 10,
        retryIf
      })
      const [result] = await Promise.all([outcome(waited), advance(100)])
      assert.deepStrictEqual([result, logs], ["TypeError@10", []])
    })

    it("rejects with its signal's reason, and checks nothing if that has aborted already", async () => {
      const controller = new AbortController()
      const options = { until: () => false, schedule: 10, signal: controller.signal }
      const waited = PollingPromise.waitFor(() => (mark("check"), never()), options)
      controller.abort(new RangeError())
      assert.strictEqual(await outcome(waited), "RangeError@0")
      assert.strictEqual(await outcome(PollingPromise.waitFor(() => mark("check"), options)), "RangeError@0")
      assert.deepStrictEqual([events, vi.getTimerCount()], [["check@0"], 0])
    })

    it("a bad option rejects, and names itself", async () => {
      const good = { until: () => true, schedule: 10 }
      const waitFor = (options: unknown) => PollingPromise.waitFor(() => mark("check"), options as typeof good)
      await expect(waitFor(undefined)).rejects.toThrow(/Invalid options/)
      await expect(waitFor({ ...good, within: NaN })).rejects.toThrow(/Invalid within/)
      await expect(waitFor({ ...good, until: undefined })).rejects.toThrow(/Invalid until/)
      assert.deepStrictEqual(events, [])
    })
  })
})
