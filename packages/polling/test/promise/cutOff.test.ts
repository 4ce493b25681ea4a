import { assert, expect, it } from "vitest"
import { PollingPromise, Shutdown } from "../../src/index.ts"
import { advance, never, onFakeTimers, sleep } from "./support.ts"

const { events, logs, mark } = onFakeTimers()

const request = async ({ cutOff, signal }: PollingPromise.RunChecker) => {
  assert.isFalse(signal.aborted)
  cutOff.addEventListener("abort", () => mark(cutOff.reason.name))
  await sleep(100, cutOff)
  mark("done")
}

it.each([
  ["signal", Shutdown.signal, ["done@100"]],
  ["wait", Shutdown.wait, ["done@100"]],
  ["a deadline that is kept", Shutdown.waitWithin(200), ["done@100"]],
  ["a deadline that is missed", Shutdown.waitWithin(30), ["AbortError@40"]],
  ["trackWithin", Shutdown.trackWithin(30), ["AbortError@40"]],
  ["flushWithin", Shutdown.flushWithin(150), ["done@100", "AbortError@160"]],
  ["interrupt", Shutdown.interrupt, ["AbortError@10"]]
])("a stop under %s aborts cutOff only when the run must end, which is no failure", async (_, shutdown, expected) => {
  const poller = PollingPromise.start(request, { schedule: 1000, shutdown })
  await advance(10)
  poller.cancel().catch(() => {})
  await advance(500)
  assert.deepStrictEqual(events, expected)
  assert.include(await poller.status(), { state: "stopped", failures: 0 })
})

it.each([false, true])("the timeout aborts cutOff, and is the run's one error (after a stop: %s)", async (stop) => {
  const errors: Array<unknown> = []
  await using poller = PollingPromise.start((checker) => request({ ...checker }), {
    schedule: 1000,
    timeout: 50,
    onFailure: (error) => errors.push(error)
  })
  if (stop) await poller.cancel()
  await advance(60)
  assert.deepStrictEqual([events, logs], [["RunTimeout@50"], []])
  expect(errors).toMatchObject([{ _tag: "RunTimeout" }])
})

it("cutOff has aborted if it is first read after the timeout, and never aborts once its run has settled", async () => {
  const signals: Array<AbortSignal> = []
  const lengths = [10, 80]
  const run = (checker: PollingPromise.RunChecker) => sleep(lengths.shift()!).then(() => signals.push(checker.cutOff))
  const poller = PollingPromise.start(run, { schedule: 100, timeout: 50, shutdown: Shutdown.interrupt })
  await advance(200)
  await poller.cancel()
  expect(signals.map(({ aborted }) => aborted)).toStrictEqual([false, true])
})

it("a check of waitFor is cut off when the wait ends", async () => {
  const waiting = PollingPromise.waitFor((checker) => request(checker).then(never), {
    until: () => true,
    schedule: 5,
    within: 30
  })
  await Promise.all([expect(waiting).rejects.toMatchObject({ _tag: "WaitTimeout" }), advance(200)])
  assert.deepStrictEqual(events, ["AbortError@30"])
})
