// A server's wishes about when it is asked again: `Retry-After` and `X-Poll-Interval`.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Schedule from "effect/Schedule"
import { CurrentSourceState, type Delay, remembered, SourceState } from "../value/sourceState.ts"
import { pollInterval, retryAfter } from "./headers.ts"

/** What one run of a source tells of its server, for later runs to respect. */
export interface ServerDelay {
  /** Takes note of what a response asks for. */
  readonly heard: (response: HttpClientResponse) => void
  /** Call it when the run has failed. It gives the milliseconds that a retry will wait, if the server named any. */
  readonly failed: () => number | undefined
}

/** The monotonic clock stands still during a suspend, and the wall clock may step back, so the faster one counts. */
const countdown = (clock: Clock.Clock, millis: number): (() => number) => {
  const [wall, monotonic] = [clock.currentTimeMillisUnsafe(), clock.monotonicTimeNanosUnsafe()]
  return () => {
    const awake = Number((clock.monotonicTimeNanosUnsafe() - monotonic) / 1_000_000n)
    return Math.max(0, millis - Math.max(awake, clock.currentTimeMillisUnsafe() - wall))
  }
}

/**
 * Makes the Effect that begins each run of one source. If the run is a retry, that Effect first waits as the server
 * asked. Delays are filed under `url`, so they also hold for a source that is made anew for each load.
 */
export const serverDelays = (url: string, cap: number): Effect.Effect<ServerDelay> => {
  const [polls, retries] = [`poll ${url}`, `retry ${url}`]
  const recall = remembered(() => ({ interval: 0 }))
  /** Stands in for the value when there is none, so that a retry waits there too. */
  let alone: SourceState | undefined

  return Effect.gen(function* () {
    const clock = yield* Clock.Clock
    const value = yield* CurrentSourceState
    const sources = value ?? (alone ??= new SourceState())
    const standing = yield* recall

    const delayOf = (asker: string): Delay | undefined => sources.delays?.get(asker)
    const hold = (asker: string, millis: number): void => {
      if (millis <= (delayOf(asker)?.left() ?? 0)) return
      ;(sources.delays ??= new Map()).set(asker, { load: sources.loads, left: countdown(clock, millis) })
    }

    // A load that is asked for, as by `refresh`, does not wait for what an earlier load was told.
    const refused = delayOf(retries)
    const again = value === undefined ? (yield* Schedule.CurrentMetadata).attempt > 0 : refused?.load === value.loads
    if (again && refused !== undefined && refused.left() > 0) yield* Effect.sleep(refused.left())

    let asked: number | undefined
    const heard = ({ headers, status }: HttpClientResponse): void => {
      const wait = retryAfter(headers, clock.currentTimeMillisUnsafe())
      asked = wait === undefined ? undefined : Math.min(cap, wait)
      let interval = pollInterval(headers)
      if ((status < 300 && status !== 202) || status === 304) {
        // Only a good answer takes back what the server asked for before. A 304 need not repeat the interval.
        if (delayOf(polls)?.load !== sources.loads) sources.delays?.delete(polls)
        sources.delays?.delete(retries)
        interval = standing.interval = interval ?? (status === 304 ? standing.interval : 0)
      } else if ((status >= 400 || status === 202) && (delayOf(polls)?.left() ?? 0) === 0) {
        // A gateway's error page knows nothing of the interval, and an outage is no time to poll faster.
        interval ??= standing.interval
      }
      hold(polls, Math.max(asked ?? 0, Math.min(cap, interval ?? 0)))
    }
    const failed = (): number | undefined => {
      if (asked === undefined) return undefined
      sources.delays?.delete(retries)
      hold(retries, asked)
      return asked
    }
    return { heard, failed }
  })
}
