// What a poller's handle does, and the poller's health.
import { assert, describe, expect, it } from "vitest"
import { Cadence, PollingError, PollingPromise } from "../../src/index.ts"
import { advance, onFakeTimers, outcome, sleep } from "./support.ts"

const { events, mark } = onFakeTimers()

describe("under fake timers", () => {
  it("runAndWait settles as a later run does, without the timers being advanced", async () => {
    let count = 0
    const poller = PollingPromise.start(async () => (++count === 3 ? JSON.parse("{") : count), { schedule: 100 })
    await advance(0)
    assert.strictEqual(await poller.runAndWait(), 2)
    await expect(poller.runAndWait()).rejects.toBeInstanceOf(SyntaxError)
    await poller.cancel()
    await expect(poller.runAndWait()).rejects.toMatchObject({ name: "AbortError" })
  })

  it("runAndWait in the poller's own run rejects, where it would wait for itself", async () => {
    await using poller: PollingPromise.PollingPromise = PollingPromise.start(
      () => sleep(1).then(async () => events.push(await outcome(poller.runAndWait()))),
      { schedule: 100 }
    )
    await advance(10)
    assert.deepStrictEqual(events, ["InvalidOption@1"])
  })

  it("runOrJoin settles as the run in flight does, or else as a new one, and rejects in the poller's own run", async () => {
    let count = 0
    const run = () => sleep(10).then(async () => (events.push(await outcome(poller.runOrJoin())), ++count))
    await using poller: PollingPromise.PollingPromise = PollingPromise.start(run, { schedule: 100 })
    for (const expected of [1, 2])
      assert.strictEqual((await Promise.all([poller.runOrJoin(), advance(20)]))[0], expected)
    assert.deepStrictEqual(events, ["InvalidOption@10", "InvalidOption@30"])
  })

  it("reschedule counts from the last run, and a bad schedule changes nothing", async () => {
    await using poller = PollingPromise.start(() => mark("run"), { schedule: 100 })
    await advance(10)
    await poller.reschedule(Cadence.fixedRate(30))
    await expect(poller.reschedule("30s" as never)).rejects.toBeInstanceOf(PollingError.InvalidInterval)
    await advance(60)
    assert.deepStrictEqual(events, ["run@0", "run@30", "run@60"])
  })

  it("health lists a named poller until it stops, and turns with maxAge", async () => {
    let up = false
    const run = async () => up || JSON.parse("{ secret")
    const poller = PollingPromise.start(run, { schedule: 40, name: "sync", maxAge: 100, onFailure: () => {} })
    await advance(99)
    assert.isTrue((await PollingPromise.health()).healthy)
    await advance(1)
    const report = await PollingPromise.health()
    expect(report).toMatchObject({ healthy: false, tasks: [{ name: "sync", failures: 3, problem: /maxAge/ }] })
    up = true
    await advance(20)
    assert.isTrue((await PollingPromise.health()).healthy)
    await poller.cancel()
    assert.deepStrictEqual(await PollingPromise.health(), { healthy: true, tasks: [] })
  })

  it("a poller that a fault has ended stays in the report until it is cancelled", async () => {
    const poller = PollingPromise.start(() => {}, { schedule: Cadence.until(5, () => JSON.parse("{")), name: "sync" })
    await poller.await()
    expect(await PollingPromise.health()).toMatchObject({ healthy: false, tasks: [{ state: "stopped" }] })
    await poller.cancel()
    assert.deepStrictEqual((await PollingPromise.health()).tasks, [])
  })
})
