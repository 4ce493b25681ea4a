import { Effect } from "effect"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { assert, describe, expect, it, vi } from "vitest"
import { Cadence, PollingPromise, PollingRegistry, Shutdown } from "../../src/index.ts"
import { advance, never, onFakeTimers, sleep } from "./support.ts"

const { events, logs, mark } = onFakeTimers()
const HOUR = 3_600_000
const down = new RangeError("down")
const failing = async () => {
  mark("run")
  throw down
}
const quiet = { onFailure: () => {} }

describe("when runs fail", () => {
  it("times ends the retries, and retryAfter gets what was thrown", async () => {
    const retryAfter = vi.fn().mockReturnValueOnce(500)
    const schedule = Cadence.backoff(1000, { initial: 10, max: 10, times: 2, retryAfter })
    await using _ = PollingPromise.start(failing, { schedule })
    await advance(1515)
    assert.deepStrictEqual(events, ["run@0", "run@500", "run@510", "run@1510"])
    assert.strictEqual(retryAfter.mock.calls[0]![0], down)
  })

  it("giveUpOn ends the poller with one line, join rejects with the error, and it is stuck until cancelled", async () => {
    const schedule = Cadence.giveUpOn(10, (error, failures) => error === down && failures === 2)
    const poller = PollingPromise.start(failing, { name: "feed", schedule, ...quiet })
    await advance(100)
    await expect(poller.join()).rejects.toBe(down)
    assert.deepStrictEqual(events, ["run@0", "run@10"])
    expect(logs).toStrictEqual([expect.stringContaining("Polling ended")])
    expect(await PollingPromise.health()).toMatchObject({ healthy: false, tasks: [{ stuck: true }] })
    await poller.cancel()
    assert.isEmpty((await PollingPromise.health()).tasks)
  })

  it("giveUpOn gets a throw that is no rejection, and RunTimeout", async () => {
    const errors: Array<unknown> = []
    const runs = [() => JSON.parse("{"), ({ cutOff }: PollingPromise.RunChecker) => sleep(100, cutOff)]
    const schedule = Cadence.giveUpOn(10, (error) => errors.push(error) === 2)
    await using _ = PollingPromise.start((checker) => runs.shift()!(checker), { schedule, timeout: 20 })
    await advance(100)
    expect(errors).toMatchObject([{ name: "SyntaxError" }, { _tag: "RunTimeout" }])
  })

  it("giveUpOn ends a waitFor with the error that it gave up on", async () => {
    const schedule = Cadence.giveUpOn(10, (_, failures) => failures === 2)
    const waiting = PollingPromise.waitFor(failing, { until: () => true, retryIf: () => true, schedule })
    await Promise.all([expect(waiting).rejects.toBe(down), advance(100)])
    assert.deepStrictEqual(logs, [])
  })

  it("every match of a cron has its try, and a request is the retry of the one that failed", async () => {
    const schedule = Cadence.backoff(Cadence.cron("0 * * * *", { timeZone: "UTC" }), {
      initial: 5 * HOUR,
      max: 5 * HOUR
    })
    const run = ({ scheduledAt }: PollingPromise.Checker) => (mark(scheduledAt), Promise.reject(down))
    await advance(1)
    await using poller = PollingPromise.start(run, { schedule, ...quiet })
    await advance(HOUR)
    await poller.runNow()
    await advance(HOUR)
    assert.deepStrictEqual(events, [`${HOUR}@${HOUR}`, `${HOUR}@${HOUR + 1}`, `${2 * HOUR}@${2 * HOUR}`])
    expect(logs).toStrictEqual([expect.stringContaining("given up the match of 1970-01-01T01:00")])
  })

  it("an onFailure that never settles is left behind at the timeout", async () => {
    await using _ = PollingPromise.start(failing, { schedule: 100, timeout: 50, onFailure: never })
    await advance(160)
    assert.deepStrictEqual(events, ["run@0", "run@150"])
    expect(logs).toStrictEqual([expect.stringContaining("onFailure was cut off")])
  })
})

it("flushWithin under drain empties the buffer", async () => {
  let left = 0
  const send = () => sleep(10).then(() => (left = Math.max(0, left - 100)))
  const schedule = Cadence.drain(HOUR, () => left > 0)
  const poller = PollingPromise.start(send, { schedule, shutdown: Shutdown.flushWithin(1000) })
  await advance(20)
  left = 350
  await Promise.all([poller.cancel(), advance(100)])
  assert.deepStrictEqual([left, logs], [0, []])
})

it("lastRunAt times the first run, and dynamic takes an async function", async () => {
  await advance(1000)
  const schedule = Cadence.dynamic({ initial: 5, next: async () => 300 })
  await using _ = PollingPromise.start(() => mark("run"), { schedule, lastRunAt: new Date(900) })
  await advance(500)
  assert.deepStrictEqual(events, ["run@1200", "run@1500"])
})

it("an option that nothing reads gets a warning, and a poller's own get none", async () => {
  const own = { schedule: 5, signal: new AbortController().signal }
  await using _ = PollingPromise.start(() => {}, { ...own, keepAlive: true, keepalive: false } as typeof own)
  await PollingPromise.waitFor(() => 1, { ...own, until: () => true })
  expect(logs).toStrictEqual([expect.stringMatching(/not have: "keepalive" \(the nearest is keepAlive\)$/)])
})

it("a named poller has its address in the registry", async () => {
  const run = ({ scheduledAt }: PollingPromise.Checker) => (scheduledAt === 7 ? Promise.reject(down) : undefined)
  await using _ = PollingPromise.start(run, { name: "feed", schedule: "30 seconds", ...quiet })
  const commands = [PollingRegistry.pause("feed"), PollingRegistry.runFor("feed", 7), PollingRegistry.runNow("feed")]
  for (const command of commands) await Promise.all([Effect.runPromise(command), advance(HOUR)])
  expect(await Effect.runPromise(PollingRegistry.inspect("feed"))).toMatchObject({
    schedule: "every 30s",
    paused: true,
    lastFailure: { scheduledAt: 7, error: "RangeError: down" },
    recent: [{ trigger: "request" }, { trigger: "request" }, { trigger: "schedule" }]
  })
  assert.notProperty((await PollingPromise.health()).tasks[0], "lastFailure")
})

it("a poller keeps nothing of the run that started it", async () => {
  vi.useRealTimers()
  setFlagsFromString("--expose-gc")
  let member: PollingPromise.PollingPromise | undefined
  let first: WeakRef<object> | undefined
  const idle = () => {}
  const supervise = async () => {
    await undefined
    member ??= PollingPromise.start(idle, { schedule: HOUR, shutdown: Shutdown.wait })
    const result = {}
    first ??= new WeakRef(result)
    return result
  }
  await using supervisor = PollingPromise.start(supervise, { schedule: HOUR, shutdown: Shutdown.wait })
  await supervisor.runAndWait()
  await sleep(5)
  runInNewContext("gc")()
  assert.isUndefined(first!.deref())
  await member!.cancel()
})
