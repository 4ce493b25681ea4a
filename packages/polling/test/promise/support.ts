import { afterEach, beforeEach, vi } from "vitest"

export const never = () => new Promise<never>(() => {})
export const advance = (millis: number) => vi.advanceTimersByTimeAsync(millis)

/** Rejects with the signal's reason, as `fetch` does. */
export const sleep = (millis: number, signal?: AbortSignal) =>
  new Promise<void>((resolve, reject) => {
    const timer = setTimeout(resolve, millis)
    signal?.addEventListener("abort", () => (clearTimeout(timer), reject(signal.reason)))
  })

/** Gives each test of the file fake timers that begin at 0, its log lines, and a list of "what@when" entries. */
export const onFakeTimers = () => {
  const logs: Array<string> = []
  const events: Array<string> = []
  beforeEach(() => {
    logs.length = events.length = 0
    vi.useFakeTimers({ now: 0 })
    vi.spyOn(console, "log").mockImplementation((...parts) => void logs.push(parts.join(" ")))
  })
  afterEach(() => void vi.useRealTimers().restoreAllMocks())
  return { logs, events, mark: (what: unknown) => void events.push(`${what}@${Date.now()}`) }
}

export const outcome = (promise: Promise<unknown>) =>
  promise.then(
    (value) => `${value}@${Date.now()}`,
    (error) => `${error.name}@${Date.now()}`
  )
