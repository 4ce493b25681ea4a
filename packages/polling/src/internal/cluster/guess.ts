// Reads what releases up to 0.3.0 have stored. They kept only a few times, so the rest of the record is a guess.
import type { Traits } from "../schedule/spec.ts"
import { latestMatch, matchAfter, nextOf } from "../schedule/matches.ts"
import type { Owed } from "../schedule/progress.ts"
import { type Snapshot, storeCron } from "../schedule/snapshot.ts"
import type { Estimates } from "./estimates.ts"
import type { LastRun } from "./record.ts"
import type { StoredTimes } from "./storedProgress.ts"

/** Whether the stored times were chosen by this deploy's schedule. The record on a `KeyValueStore` does not say. */
export type ChosenBy = "same schedule" | "other schedule" | "unknown"

export interface Evidence extends StoredTimes {
  readonly chosenBy: ChosenBy
  readonly failuresInARow: number
  /** This deploy's schedule. */
  readonly schedule: Traits
  readonly estimates: Estimates
  readonly wall: number
}

/** A record for this deploy's schedule. Nothing if the times do not even say when the first run was to be. */
export const guessProgress = (evidence: Evidence): Snapshot | undefined => {
  const { lastRun, nextRunAt, schedule } = evidence
  const guess =
    lastRun !== null ? afterRun(evidence, lastRun) : nextRunAt !== null && beforeFirstRun(evidence, nextRunAt)
  if (!guess) return undefined
  return {
    version: 1,
    crons: schedule.crons.map(storeCron),
    period: schedule.period,
    ...guess,
    owed: owedMatch(evidence)
  }
}

type Guess = Omit<Snapshot, "version">

const isMatch = ({ schedule }: Evidence, time: number | null | undefined): time is number =>
  typeof time === "number" && latestMatch(schedule.crons, time) === time

/** The match that the stored time is aimed at, if it is within the jitter of one. */
const matchAtStoredTime = ({ nextRunAt, schedule: { crons } }: Evidence): number | undefined => {
  if (nextRunAt === null || crons.length === 0) return undefined
  const match = latestMatch(crons, nextRunAt)
  const latest = crons.map((cron) => nextOf(cron, crons, match - 1, 1))
  return latest.some((each) => each.match === match && nextRunAt <= each.at) ? match : undefined
}

/** Its run keeps the stored time if that was for it. */
const firstMatchAfter = (
  evidence: Evidence,
  doneUntil: number
): Pick<Guess, "reason" | "at" | "nextMatch" | "doneUntil"> => {
  const nextMatch = matchAfter(evidence.schedule.crons, doneUntil)
  const at = matchAtStoredTime(evidence) === nextMatch ? (evidence.nextRunAt ?? nextMatch) : nextMatch
  return { reason: "match", at, nextMatch, doneUntil }
}

/** What is left of the `initialDelay`. A first match that has passed while nobody was there still has its run. */
const beforeFirstRun = (evidence: Evidence, nextRunAt: number): Guess => {
  const { schedule, wall } = evidence
  const match = matchAtStoredTime(evidence)
  const delay = Math.max(0, (match ?? nextRunAt) - wall)
  const waiting = { endedAt: wall, delayEndsAt: delay > 0 ? wall + delay : undefined }
  const doneUntil = match === undefined ? wall + Math.max(0, delay - 1) : match - 1
  if (schedule.waitsForMatch) return { ...waiting, ...firstMatchAfter(evidence, doneUntil) }
  return { ...waiting, reason: "first", at: wall + delay, delay, doneUntil }
}

/** The match of an earlier cron that was due, and has not had its run. */
const owedMatch = (evidence: Evidence): Owed | undefined => {
  const { chosenBy, lastRun, nextMatch, nextRunAt, schedule, wall } = evidence
  // Where the match is not stored, a time that this cron does not name was an earlier one's.
  const guessed = nextMatch === undefined && chosenBy !== "same schedule" && lastRun?.succeeded !== false
  const foreign = guessed && schedule.waitsForMatch && matchAtStoredTime(evidence) === undefined
  const match = foreign && nextRunAt !== null && nextRunAt > (lastRun?.endedAt ?? -Infinity) ? nextRunAt : nextMatch
  if (typeof match !== "number" || match > wall || isMatch(evidence, match)) return undefined
  const at = Math.min(nextRunAt ?? match, matchAfter(schedule.crons, wall))
  return { cause: "edit", scheduledAt: match, isMatch: true, trigger: "schedule", at, askedInPause: false }
}

/** What a cron's next run is for: a match of its own that is still to come, a further run of the last, or both. */
interface CronWork {
  readonly aimedAt: number | undefined
  /** The next run is a retry, or goes on with a backlog. It has a `match`, unless the last run was asked for. */
  readonly again: boolean
  readonly match: number | undefined
}

const cronWork = (evidence: Evidence, last: LastRun): CronWork => {
  const { chosenBy, estimates, nextMatch, schedule } = evidence
  const own = (time: number | null | undefined): number | undefined => (isMatch(evidence, time) ? time : undefined)
  const retries = !last.succeeded && estimates.after(last) !== "cron"
  const match = chosenBy !== "unknown" && (last.succeeded || retries) ? own(evidence.match) : undefined
  if (nextMatch !== undefined) {
    const again = match !== undefined || (retries && nextMatch === null && chosenBy === "same schedule")
    return { aimedAt: own(nextMatch), again, match }
  }
  // Where matches are not stored, a failed run is taken to have been for the latest, unless the task has moved on.
  const aimedAt = matchAtStoredTime(evidence)
  const guessed = retries && chosenBy !== "other schedule" && !(aimedAt !== undefined && aimedAt > last.endedAt)
  if (match === undefined && !guessed) return { aimedAt, again: false, match }
  return { aimedAt: undefined, again: true, match: match ?? latestMatch(schedule.crons, last.endedAt) }
}

/** Up to when a cron's matches are done with, if none awaits a further run. A changed one waits for its next. */
const doneUntilOf = (evidence: Evidence, { endedAt }: LastRun, aimedAt: number | undefined): number => {
  const { chosenBy, nextMatch, nextRunAt, schedule, wall } = evidence
  const present = Math.max(endedAt, wall - 1)
  const aimed = typeof nextMatch === "number"
  // A match may have come during the last run, or that run may have left a backlog.
  if (chosenBy !== "other schedule" && !aimed && nextRunAt !== null && nextRunAt <= endedAt) {
    return latestMatch(schedule.crons, endedAt) - 1
  }
  if (aimedAt !== undefined) return Math.min(aimedAt - 1, present)
  return chosenBy === "other schedule" || aimed || (chosenBy === "unknown" && nextRunAt !== null) ? present : endedAt
}

/** The delay from the end of the last run to the next. Nothing if the task is due whenever that was. */
const delayAfter = ({ chosenBy, estimates, nextRunAt }: Evidence, lastRun: LastRun): number | undefined => {
  if (chosenBy === "other schedule") {
    const estimate = estimates.after(lastRun)
    return typeof estimate === "object" ? estimate.delay : undefined
  }
  if (nextRunAt === null) return estimates.afterEnd(lastRun)
  const stored = nextRunAt - lastRun.endedAt
  return chosenBy === "same schedule" ? stored : Math.min(stored, estimates.fixedAfter(lastRun) ?? Infinity)
}

const afterRun = (evidence: Evidence, lastRun: LastRun): Guess => {
  const { chosenBy, failuresInARow, schedule, wall } = evidence
  const { endedAt, succeeded } = lastRun
  const after = (retries: boolean, blocksPushes: boolean = retries): Pick<Guess, "endedAt" | "took" | "failing"> => {
    const [count, retry] = [Math.max(1, failuresInARow), retries ? ("awaited" as const) : undefined]
    const made = retries ? count - 1 : 0
    return {
      endedAt,
      took: 0,
      failing: succeeded ? undefined : { count, retriesUsed: made, backoffStep: made, nextRetry: retry, blocksPushes }
    }
  }

  let cron: Pick<Guess, "match" | "doneUntil"> = {}
  if (schedule.waitsForMatch) {
    const { again, aimedAt, match } = cronWork(evidence, lastRun)
    cron = { match, doneUntil: again ? (match ?? endedAt) : doneUntilOf(evidence, lastRun, aimedAt) }
    // A retry's wait can end at the next match.
    if (!again || (aimedAt !== undefined && chosenBy === "same schedule")) {
      // The match of an earlier cron that awaited its retry stays in hand, so that it is given up aloud.
      const inHand = again || succeeded ? match : (evidence.match ?? undefined)
      return {
        ...after(again || inHand !== undefined),
        ...firstMatchAfter(evidence, cron.doneUntil ?? endedAt),
        match: inHand
      }
    }
  } else if (schedule.crons.length > 0) {
    // Another Schedule beside the cron calls for runs too.
    const { aimedAt } = cronWork(evidence, lastRun)
    const done = aimedAt === undefined ? (chosenBy === "other schedule" ? wall : endedAt) : aimedAt - 1
    const doneUntil = Math.min(done, Math.max(endedAt, wall))
    if (aimedAt !== undefined && chosenBy !== "other schedule")
      return { ...after(false), ...firstMatchAfter(evidence, doneUntil) }
    cron = { doneUntil }
  }

  const delay = delayAfter(evidence, lastRun) ?? Math.max(0, wall - endedAt)
  const at = delay === Infinity ? undefined : endedAt + delay
  const retries = !succeeded && schedule.backsOff
  const reason = retries ? "retry" : succeeded && cron.match !== undefined ? "backlog" : "interval"
  // A fixed rate counts its ticks from the next run.
  const anchor = schedule.period === undefined ? undefined : at
  const blocksPushes = retries || evidence.estimates.hasForeignPart
  return { ...after(retries, blocksPushes), ...cron, reason, at, delay: at === undefined ? at : delay, anchor }
}
