// How a task stands. Health alone would not do: without a `maxAge`, a job that failed last night is healthy.
import * as Effect from "effect/Effect"
import * as addresses from "../../telemetry/addresses.ts"
import { type Run, RUNS_KEPT } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { patiently } from "../patience.ts"

/** The worst first. */
export const STANDINGS = ["stuck", "unhealthy", "failing", "paused", "stopped", "running", "healthy"] as const

export type Standing = (typeof STANDINGS)[number]

export interface Judged {
  readonly details: Details
  readonly standing: Standing
  /** The failure that no success has followed. */
  readonly failure: Run | undefined
  /** For a name with keys, the key that had it. */
  readonly culprit?: Details
}

export const hasKeys = ({ key, size }: Details): boolean => size !== undefined && key === undefined

export const inTrouble = ({ standing }: Judged): boolean => STANDINGS.indexOf(standing) <= STANDINGS.indexOf("failing")

/** A run that was cut short mends nothing, and nor does a success for an earlier night, though that ends the count. */
const openFailure = ({ consecutiveFailures = 0, lastFailure, lastRun, recent }: Details): Run | undefined => {
  if (lastRun?.outcome === "failure") return lastRun
  if (lastFailure === undefined || (consecutiveFailures === 0 && lastRun?.trigger !== "request")) return undefined
  const follows = (run: Run | undefined): boolean =>
    run?.outcome === "success" && run.scheduledAt >= lastFailure.scheduledAt && run.startedAt >= lastFailure.startedAt
  return [lastRun, ...recent].some(follows) ? undefined : lastFailure
}

export const mends = (run: Run, failure: Run): boolean =>
  run.outcome === "success" && run.scheduledAt === failure.scheduledAt && run.startedAt >= failure.startedAt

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

const findCulprit = Effect.fnUntraced(function* ({ name, recent }: Details) {
  for (const key of Array.from(new Set(recent.map((run) => run.key))).slice(0, KEYS_ASKED)) {
    // The key may have been removed since.
    const culprit = yield* Effect.catchTag(addresses.inspect(name, key), "UnknownTask", () => Effect.undefined)
    const failure = culprit && !culprit.paused ? openFailure(culprit) : undefined
    if (culprit && failure) return { failure, culprit }
  }
  return { failure: undefined }
})

/** A name with keys is failing while one of the keys that failed last is, and is not paused, or if they cannot be read. */
export const judge = (details: Details): Effect.Effect<Judged> => {
  if (!hasKeys(details)) return Effect.succeed(judgeOne(details))
  return patiently(findCulprit(details)).pipe(
    Effect.orElseSucceed(() => ({ failure: details.lastFailure })),
    Effect.map((found) => ({ ...found, details, standing: standingOf(details, found.failure) }))
  )
}

/** When the failures in a row began, if the runs that are kept reach back so far. */
export const failingSince = ({ consecutiveFailures, lastFailure, recent }: Details): number | undefined => {
  if (recent.length === 0) {
    return consecutiveFailures === 1 && lastFailure?.trigger !== "request" ? lastFailure?.startedAt : undefined
  }
  const success = recent.findIndex((run) => run.outcome === "success")
  if (success === -1 && recent.length >= RUNS_KEPT) return undefined
  return recent.slice(0, success === -1 ? undefined : success).findLast((run) => run.outcome === "failure")?.startedAt
}
