// This file needs a process of its own, since the library reads the version of Node only once.
import { afterAll, assert, expect, it, vi } from "vitest"
import { PollingPromise } from "../../src/index.ts"
import { advance, onFakeTimers, sleep } from "./support.ts"

// The library then does as on Node 22, where it follows a run across `await` only if the policy needs it.
const version = vi.hoisted(() => {
  const real = Object.getOwnPropertyDescriptor(process.versions, "node")!
  Object.defineProperty(process.versions, "node", { ...real, value: "22.3.0" })
  return real
})
afterAll(() => void Object.defineProperty(process.versions, "node", version))

const { logs } = onFakeTimers()

it("a run that awaits its own runAndWait, unseen, gets one line that names the cure", async () => {
  await using poller: PollingPromise.PollingPromise = PollingPromise.start(
    () => sleep(1).then(() => Promise.all([poller.runAndWait(), poller.runAndWait()])),
    { schedule: 100 }
  )
  await advance(60_000)
  expect(logs).toStrictEqual([expect.stringMatching(/runAndWait\(\) is waiting for the run in flight.*runNow\(\)/)])
})

it("a caller from outside gets no line for a run that ends soon, nor for join, and leaves no timer", async () => {
  const poller = PollingPromise.start(() => sleep(700), { schedule: "1 hour" })
  await Promise.all([poller.runAndWait(), advance(1500)])
  await poller.cancel()
  assert.strictEqual(vi.getTimerCount(), 0)
  await using slow = PollingPromise.start(() => sleep(5000), { schedule: "1 hour" })
  slow.join().catch(() => {})
  await advance(6000)
  assert.deepStrictEqual(logs, [])
})

it.each(["await", "join"] as const)("a run that awaits its own %s gets a line too", async (method) => {
  await using poller: PollingPromise.PollingPromise = PollingPromise.start(() => poller[method](), {
    schedule: 100,
    initialDelay: 1
  })
  await advance(2000)
  expect(logs).toStrictEqual([expect.stringContaining(`${method}() is waiting for the run in flight`)])
})
