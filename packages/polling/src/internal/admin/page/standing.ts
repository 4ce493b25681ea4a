// How a task stands. Health alone would not do: without a `maxAge`, a job that failed last night is healthy.
import * as Effect from "effect/Effect"
import * as addresses from "../../telemetry/addresses.ts"
import type { Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"

/** The worst first. */
export const STANDINGS = ["stuck", "unhealthy", "failing", "paused", "stopped", "running", "healthy"] as const

export type Standing = (typeof STANDINGS)[number]

export interface Judged {
  readonly details: Details
  readonly standing: Standing
  /** The failure that no success has followed. */
  readonly failure: Run | undefined
}

export const hasKeys = ({ key, size }: Details): boolean => size !== undefined && key === undefined

export const inTrouble = ({ standing }: Judged): boolean => STANDINGS.indexOf(standing) <= STANDINGS.indexOf("failing")

/** A run that a stop cut short mends nothing. */
const openFailure = ({ consecutiveFailures = 0, lastFailure, lastRun }: Details): Run | undefined =>
  lastRun?.outcome === "failure" ? lastRun : consecutiveFailures > 0 ? lastFailure : undefined

const standingOf = (details: Details, failure: Run | undefined): Standing => {
  if (!details.healthy) return details.stuck ? "stuck" : "unhealthy"
  // Someone has seen to it, so it calls for nobody. Its failure is still shown.
  if (details.paused) return "paused"
  if (failure !== undefined) return "failing"
  if (details.state === "stopping" || details.state === "stopped") return "stopped"
  return details.state === "running" ? "running" : "healthy"
}

/** For a task without keys, or one key. */
export const judgeOne = (details: Details): Judged => {
  const failure = openFailure(details)
  return { details, failure, standing: standingOf(details, failure) }
}

const KEYS_ASKED = 5

/** A name with keys is failing while one of the keys that failed last is, and is not paused. */
export const judge = Effect.fnUntraced(function* (details: Details): Effect.fn.Return<Judged> {
  if (!hasKeys(details)) return judgeOne(details)
  for (const key of Array.from(new Set(details.recent.map((run) => run.key))).slice(0, KEYS_ASKED)) {
    // The key may have been removed since.
    const now = yield* Effect.option(addresses.inspect(details.name, key))
    const failure = now._tag === "Some" && !now.value.paused ? openFailure(now.value) : undefined
    if (failure !== undefined) return { details, failure, standing: standingOf(details, failure) }
  }
  return { details, failure: undefined, standing: standingOf(details, undefined) }
})

/** When the failures in a row began, if the runs that are kept reach back so far. */
export const failingSince = (details: Details): number | undefined => {
  const { consecutiveFailures = 0, lastFailure, recent } = details
  if (hasKeys(details)) return undefined
  if (consecutiveFailures === 1) return lastFailure?.startedAt
  return recent.filter((run) => run.outcome === "failure")[consecutiveFailures - 1]?.startedAt
}
