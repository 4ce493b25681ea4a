// Which failure the page shows for a task.
import * as Effect from "effect/Effect"
import * as addresses from "../../telemetry/addresses.ts"
import type { Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { hasKeys, isFailing, displayStateOf, DISPLAY_STATES } from "../../telemetry/displayState.ts"
import { cronIn } from "../../telemetry/duplicateCrons.ts"
import { withDatabaseTimeout } from "../databaseTimeout.ts"

export const needsAttention = (details: Details): boolean =>
  DISPLAY_STATES.indexOf(displayStateOf(details)) <= DISPLAY_STATES.indexOf("failing")

/** Newest first. The last failure is among them, however many runs have followed it. */
export const runsOf = (details: Details): Array<Run> => {
  const { lastFailure, lastRun, recent } = details
  const runs = recent.length > 0 || hasKeys(details) || lastRun === undefined ? recent : [lastRun]
  return lastFailure === undefined || runs.some((run) => run.outcome === "failure") ? runs : [...runs, lastFailure]
}

const isFromRunNow = ({ scheduledAt, startedAt, trigger }: Run): boolean =>
  trigger === "request" && Math.abs(startedAt - scheduledAt) < 1000

/**
 * The failure that still needs attention. A success of Run now ends the failures in a row, but a cron's match stays
 * undone, and is shown until the schedule's own next success.
 */
export const unresolvedFailure = (details: Details): Run | undefined => {
  if (details.gone) return undefined
  const runs = runsOf(details)
  const isOpen = (run: Run): boolean => run.outcome === "failure" && !run.madeUp
  if (isFailing(details)) return runs.find(isOpen) ?? details.lastFailure
  if (details.lastRun?.outcome === "failure") return details.lastRun
  if (cronIn(details.schedule) === undefined) return undefined
  const bySchedule = runs.findIndex(({ outcome, trigger }) => outcome === "success" && trigger !== "request")
  const since = bySchedule === -1 ? runs : runs.slice(0, bySchedule)
  return since.find((run) => isOpen(run) && !isFromRunNow(run))
}

const findFailingKey = Effect.fnUntraced(function* ({ lastFailure, name }: Details) {
  const last = lastFailure && (yield* Effect.option(addresses.inspect(name, lastFailure.key)))
  if (last?._tag === "Some" && isFailing(last.value) && !last.value.paused) return last.value
  return (yield* addresses.keys(name, { failing: true, unpaused: true, limit: 1 }))[0]
})

/** For a name with keys, a key that is failing and is not paused. It prefers the key that failed last. */
export const failingKeyOf = (details: Details): Effect.Effect<Details | undefined> =>
  hasKeys(details) && details.failing && isFailing(details)
    ? Effect.orElseSucceed(withDatabaseTimeout(findFailingKey(details)), () => undefined)
    : Effect.undefined
