// One record of what is due: all that a task must remember about its schedule. Only this file changes it. Its functions
// know no fiber, Clock or host, and a host that hands a task over passes the record on whole.
//
//   initial ──► a run is planned ── catchUp, claim ──► "running" ── endRun ──► "unplanned" ── plan ──► "ended"
//                   ▲       ▲                              │ endRun, unfinished             │
//                   │       └─────────── "owed" ◄──────────┘                                │
//                   └───────────────────────────────────────────────────────────────────────┘
//
// The cadence is the function that the `schedule` option describes. It is told about the last run (`lastRunOf`), and
// answers with a delay, a cron's next match after `doneUntil`, "at once" for a backlog, or "end". `plan` depends only on
// the record and on that answer, and may be repeated. That is why `retarget` can ask a new schedule about the last run,
// and why the same schedule then gives the same plan. The `Traits` of a schedule say what it has: crons, a rate, a backoff.
//
// A backoff's policy gives only the wait before a retry, counted from the failure. A cron that is such a policy gives the
// time until its next match, and is not among `Traits.crons`.
//
// Each match of a cron is in one of four places: still to come (after `doneUntil`), in hand (`match` or `owed`), done, or
// counted in `missed`. Only a pause lets one go without a count.
import * as Context from "effect/Context"
import * as Random from "effect/Random"
import { timeText } from "../telemetry/logs.ts"
import type { Trigger } from "../telemetry/history.ts"
import { type AnyExit, delayOf, isEnd, type LastRun, type Next, type Traits, UNKNOWN_SUCCESS } from "./spec.ts"
import { afterSetBack, type CronMatch, type CronRule, isTooLate, latestMatch, matchAfter } from "./matches.ts"
import { matchesBetween, nextRun, ON_TIME, sameMatches } from "./matches.ts"
import { addLoss, type Loss, type LossCause, type Missed, WHY } from "./missed.ts"
import type { Reruns } from "./reruns.ts"

/** The present, in milliseconds. Matches go by the wall clock, and every other wait by the monotonic one. */
export interface Now {
  readonly monotonic: number
  readonly wall: number
}

/** Why the next run is due. */
export type Reason = "first" | "interval" | "match" | "retry" | "backlog" | NoPlan

/** A run is in flight, the schedule is yet to say what follows it, only `owed` follows it, or nothing does. */
type NoPlan = "running" | "unplanned" | "owed" | "ended"

/** It is changed in place, since a new one for each run would soon fill the old generation of the heap. */
export interface Progress {
  reason: Reason
  /** When the next run is due. A match goes by `at`, on the wall clock. Any other run comes `delay` after `endedAt`. */
  at: number
  delay: number
  /** The match that the next run is aimed at, for the reason "match". */
  nextMatch: number | undefined
  /** The match that has been begun. It stays through its retries and its backlog. */
  match: number | undefined
  /** A run that comes before whatever is planned. */
  owed: Owed | undefined
  /** No match up to this time runs, or runs again. */
  doneUntil: number | undefined

  /** How the schedule's last finished run ended, if there has been one. A rerun is none of the schedule's. */
  exit: AnyExit | undefined
  /** That run, on the monotonic clock. Before the first, both are when the task began. */
  startedAt: number
  endedAt: number
  /** Set if it failed. */
  failing: Failing | undefined
  /** The latest `scheduledAt` that the schedule itself has called for, or `-Infinity`. A plain number is changed in place. */
  latestScheduledAt: number
  /** Tick zero of a fixed rate, on the monotonic clock. */
  anchor: number | undefined
  /** From 0 to 1, for the jitter of the next run. It is drawn once, so that a plan which is made again is the same. */
  chance: number | undefined
  /** When an `initialDelay` ends, on the monotonic clock. */
  delayEndsAt: number | undefined
  /** A rerun was waiting when the schedule's last run ended, so one rerun goes before the schedule's next run. */
  rerunGoesFirst: boolean
  /** The last pause, by the wall clock. The matches in it do not count as missed. */
  pausedSpan: { readonly from: number; readonly until: number } | undefined
  /** The wall clock has gone back from `from`. Either the matches until then are skipped, or the cron has started afresh. */
  setBack: { readonly from: number; readonly skipsDoneMatches: boolean } | undefined

  missed: Missed | undefined
  /** For the log. The task takes them after each call. */
  notices: Array<Loss | string> | undefined
}

export interface Failing {
  /** The failures in a row. */
  count: number
  /** The retries that this match has had. Without a cron, those since the backoff began. */
  retriesUsed: number
  /** How often the backoff has waited. It is not reset for a new match, so the waits go on growing. */
  backoffStep: number
  /** Whether the last failure has a retry to come, or is to have no more. */
  nextRetry: "awaited" | "given up" | undefined
  /** The milliseconds after the failure that its error has asked for. They stand under any schedule. */
  askedWait: number | undefined
  /** A push from `wakeOn` cannot shorten the wait, since that is a backoff or may be meant as one. */
  blocksPushes: boolean
  /** An earlier schedule has said what follows this failure, and the plan has been cleared for the present one. */
  wasPlanned?: true | undefined
}

/** A run that a stop has cut short, or a match that was due when its cron was replaced. */
export interface Owed {
  readonly cause: "stop" | "edit"
  readonly scheduledAt: number
  readonly isMatch: boolean
  readonly trigger: Trigger
  /** When it is due by the wall clock. `skipIfLate` counts from here. */
  readonly at: number
  /** It was asked for during the present pause, which therefore does not hold it back. */
  readonly askedInPause: boolean
}

/** What people have asked for. No change of schedule touches it. */
export interface Requests {
  readonly paused: boolean
  readonly stopping: boolean
  /** Oldest first. During a pause, `next` gives only the reruns that were asked for during that pause. */
  readonly reruns: Reruns | undefined
}

/** A run that has been claimed. */
export interface Claim {
  readonly scheduledAt: number
  readonly trigger: Trigger
  readonly isRerun: boolean
}

/** A run that has ended. */
export interface Ended extends Claim {
  /** On the monotonic clock. */
  readonly beganAt: number
  readonly endedAt: number
  readonly endedAtWall: number
  readonly beganInPause: boolean
  /** A stop has interrupted it, or it has returned after `isRunning` or `awaitStop` told it of the stop. */
  readonly unfinished: boolean
}

/** Whose time has come: the schedule's, or only that of a push from `wakeOn`. */
export type Due = "schedule" | "push" | undefined

/** A push is answered no sooner than this after a failed run, so that a run which causes pushes cannot spin. */
const PUSH_AFTER_FAILURE = 1000

// ── The start ──

/** A task that has not been given the time of its first run. */
export const emptyProgress = (): Progress => ({
  reason: "unplanned",
  at: Infinity,
  delay: Infinity,
  nextMatch: undefined,
  match: undefined,
  owed: undefined,
  doneUntil: undefined,
  exit: undefined,
  startedAt: NaN,
  endedAt: NaN,
  failing: undefined,
  latestScheduledAt: -Infinity,
  anchor: undefined,
  chance: undefined,
  delayEndsAt: undefined,
  rerunGoesFirst: false,
  pausedSpan: undefined,
  setBack: undefined,
  missed: undefined,
  notices: undefined
})

export const isUntimed = (progress: Progress): boolean => progress.reason === "unplanned" && progress.exit === undefined

/** The first run comes after `delay`. Under a cron it comes at the first match from then, unless it `runsAtStart`. */
export const initial = (schedule: Traits, progress: Progress, delay: number, now: Now, runsAtStart?: boolean): void => {
  progress.startedAt = progress.endedAt = now.monotonic
  progress.delayEndsAt = delay > 0 ? now.monotonic + delay : undefined
  progress.chance ??= drawChance(schedule)
  planDelay(progress, "first", delay, now.wall)
  if (schedule.crons.length === 0 || delay === Infinity) return
  progress.doneUntil = Math.max(progress.doneUntil ?? -Infinity, now.wall + Math.max(0, Math.ceil(delay) - 1))
  if (schedule.waitsForMatch && !runsAtStart) planNextMatch(schedule, progress, now)
}

/** The schedule is to count from a good run that ended at `lastRunAt`, by the wall clock. `plan` comes next. */
export const countFrom = (schedule: Traits, progress: Progress, lastRunAt: number, now: Now): void => {
  const endedAt = now.monotonic - (now.wall - lastRunAt)
  complete(schedule, progress, { beganAt: endedAt, endedAt }, UNKNOWN_SUCCESS, lastRunAt)
  missAllButLatest(schedule.crons, progress, WHY.downtime, now)
}

// ── Toward a run ──

/** The owed run, if that is the next. Only a backlog goes before it. */
const owedNext = ({ owed, reason }: Progress): Owed | undefined => (reason === "backlog" ? undefined : owed)

/** When the next run is due by the wall clock, if that is the clock which counts for it. */
export const wallTimeDue = (progress: Progress): number | undefined =>
  owedNext(progress)?.at ?? (progress.reason === "match" ? progress.at : undefined)

/** The whole milliseconds since the last run. Rounding down keeps delays whole, and never early. */
export const sinceLastRun = ({ endedAt }: Progress, now: Now): number =>
  Math.max(0, Math.floor(now.monotonic - endedAt))

/** The milliseconds until the next run is due. They may be negative, or infinite. */
export const timeLeft = (progress: Progress, now: Now): number => {
  const at = wallTimeDue(progress)
  return at === undefined ? progress.delay - sinceLastRun(progress, now) : at - now.wall
}

/** The milliseconds until a push may begin a run. It waits out an `initialDelay`, and a backoff that has an end. */
export const timeLeftForPush = (progress: Progress, now: Now): number => {
  const { delayEndsAt = now.monotonic, endedAt, exit, failing } = progress
  if (exit === undefined) return Math.max(0, delayEndsAt - now.monotonic)
  if (failing === undefined) return 0
  // With no run planned, pushes are the only retries. The first is answered at once.
  if (progress.at === Infinity)
    return failing.count === 1 ? 0 : Math.max(0, endedAt + PUSH_AFTER_FAILURE - now.monotonic)
  const wait = failing.blocksPushes ? Infinity : Math.max(PUSH_AFTER_FAILURE, failing.askedWait ?? 0)
  return Math.max(0, endedAt + wait - now.monotonic)
}

/** Whether the pause holds back the run that is due. */
export const isHeldByPause = (progress: Progress, { paused }: Requests): boolean =>
  paused && owedNext(progress)?.askedInPause !== true

/**
 * Call it when the next run's time has come, just before `claim`. The task may have been held up, or the wall clock set.
 * Matches that have piled up give one run, for the latest, and so the next run may get another time.
 */
export const catchUp = (schedule: Traits, progress: Progress, now: Now): void => {
  const { crons } = schedule
  if (crons.length === 0) return
  const owed = owedNext(progress)
  if (owed !== undefined) {
    const laterHasCome = owed.cause === "stop" && matchAfter(crons, progress.doneUntil ?? now.wall) <= now.wall
    if (!owed.isMatch || !(laterHasCome || isTooLate(crons, owed.scheduledAt, now.wall - owed.at))) return
    dropOwed(crons, progress, laterHasCome ? WHY.overtaken : WHY.tooLate, now)
    if (progress.reason === "owed") planNextMatch(schedule, progress, now)
  }
  if (progress.reason !== "match" && progress.reason !== "retry") return
  const first = progress.nextMatch ?? matchAfter(crons, progress.doneUntil ?? now.wall)
  if (first > now.wall) return progress.reason === "match" ? checkClock(schedule, progress, now) : undefined
  // In the usual case the planned match is due just now, and no search for a later one is needed.
  const onTime = progress.reason === "match" && now.wall - progress.at < ON_TIME && first > (progress.doneUntil ?? 0)
  if (!onTime) {
    keepLatestIfInTime(crons, progress, now)
    planNextMatch(schedule, progress, now)
  }
  dropRetryForLaterMatch(crons, progress, now)
  // The match was skipped. A Schedule that is combined with the cron may be due before the next one, so ask again.
  if (schedule.runsBetweenMatches && !onTime && progress.at > now.wall && progress.exit !== undefined)
    clearPlan(progress, "unplanned")
}

/** The time of the rerun, if that is the run to begin now. The schedule's runs and reruns take turns. */
export const rerunNext = (progress: Progress, { paused, reruns, stopping }: Requests, due: Due): number | undefined =>
  stopping || (due !== undefined && !progress.rerunGoesFirst) ? undefined : reruns?.next(paused)

/**
 * The run to begin now. With nothing `due` it is a rerun, or one that a request or the stop calls for. If a match awaits
 * its retry, any of the schedule's runs is that retry. The match stays in hand until a run has finished it.
 */
export const claim = (schedule: Traits, progress: Progress, requests: Requests, due: Due, now: Now): Claim => {
  const rerun = rerunNext(progress, requests, due)
  progress.rerunGoesFirst = false
  if (rerun !== undefined) return { scheduledAt: rerun, trigger: "request", isRerun: true }

  const { failing, reason } = progress
  const owed = due === "schedule" ? owedNext(progress) : undefined
  let trigger: Trigger = requests.stopping ? "stop" : (due ?? "request")
  if (owed !== undefined) {
    dropRetryForLaterMatch(schedule.crons, progress, now)
    progress.match = owed.isMatch ? owed.scheduledAt : undefined
    progress.owed = undefined
    trigger = owed.trigger
  } else if (due === "schedule" && reason === "match") {
    progress.match = progress.doneUntil = progress.nextMatch
    if (failing !== undefined) failing.retriesUsed = 0
  } else if (due === "schedule" && reason === "retry") {
    trigger = "retry"
  } else if (reason === "first" && progress.doneUntil !== undefined) {
    // A match at the very start has this run.
    progress.doneUntil = Math.max(progress.doneUntil, now.wall)
  }
  // The run of a flush follows the one before with no `plan` between them, so the finished match is cleared here.
  if (reason === "unplanned" && !(failing !== undefined && schedule.backsOff)) progress.match = undefined
  if (failing?.nextRetry === "awaited") {
    failing.retriesUsed++
    failing.backoffStep++
  }
  if (failing !== undefined) failing.nextRetry = undefined

  if ((progress.pausedSpan?.until ?? Infinity) <= (progress.doneUntil ?? now.wall)) progress.pausedSpan = undefined

  const scheduledAt = owed?.scheduledAt ?? progress.match ?? (due === "schedule" ? progress.at : now.wall)
  if (trigger === "schedule" || trigger === "retry") progress.latestScheduledAt = scheduledAt
  clearPlan(progress, "running")
  return { scheduledAt, trigger, isRerun: false }
}

// ── After a run ──

/**
 * Enters a run that has ended. `hasMore` is what `drain` says of a rerun. Gives true for a rerun that is now done, and
 * leaves the queue. One that is unfinished, or has more to do, stays first in the queue and is claimed again with the same
 * `scheduledAt`. One that has failed is done, since a rerun is never retried.
 */
export const endRun = (
  schedule: Traits,
  progress: Progress,
  requests: Requests,
  run: Ended,
  exit: AnyExit,
  hasMore: boolean
): boolean => {
  if (run.isRerun) {
    const done = !run.unfinished && !hasMore
    if (done && exit._tag === "Success") completeRerun(schedule, progress, run, exit)
    return done
  }
  if (run.unfinished) leaveUnfinished(schedule, progress, run, run.beganInPause && requests.paused)
  else complete(schedule, progress, run, exit, run.endedAtWall)
  giveRerunItsTurn(progress, requests)
  return false
}

/** One of the schedule's runs has finished, well or not, at the time `wall`. `plan` comes next. */
export const complete = (
  schedule: Traits,
  progress: Progress,
  run: Pick<Ended, "beganAt" | "endedAt">,
  exit: AnyExit,
  wall: number
): void => {
  progress.failing = exit._tag === "Failure" ? withFailure(progress.failing) : undefined
  progress.exit = exit
  progress.startedAt = run.beganAt
  progress.endedAt = run.endedAt
  progress.chance = drawChance(schedule)
  if (schedule.period !== undefined) progress.anchor ??= run.beganAt
  if (schedule.crons.length > 0) progress.doneUntil ??= wall
  clearPlan(progress, "unplanned")
}

const withFailure = (before: Failing | undefined): Failing => {
  const { count = 0, retriesUsed = 0, backoffStep = 0 } = before ?? {}
  return { count: count + 1, retriesUsed, backoffStep, nextRetry: undefined, askedWait: undefined, blocksPushes: false }
}

/** A stop has cut one of the schedule's runs short. Whoever has the task next makes it again. */
const leaveUnfinished = (schedule: Traits, progress: Progress, run: Ended, inPause: boolean): void => {
  const now = { monotonic: run.endedAt, wall: run.endedAtWall }
  const { match } = progress
  progress.match = undefined
  clearPlan(progress, "owed")
  // There is room for one owed run. A match comes before any other, and a later match before an earlier one.
  if (progress.owed !== undefined && (match === undefined || progress.owed.scheduledAt > match)) {
    return match === undefined ? undefined : missOne(schedule.crons, progress, match, WHY.overtaken, now)
  }
  dropOwed(schedule.crons, progress, WHY.overtaken, now)
  const { scheduledAt, trigger } = run
  progress.owed = {
    cause: "stop",
    scheduledAt,
    isMatch: match !== undefined,
    trigger,
    at: now.wall,
    askedInPause: inPause
  }
}

/** One of the schedule's runs has ended, so a rerun that is waiting goes next. */
export const giveRerunItsTurn = (progress: Progress, { paused, reruns }: Requests): void => {
  progress.rerunGoesFirst = reruns?.next(paused) !== undefined
}

/** A rerun has succeeded. If the schedule was still to make a run for that time, the rerun stands for it. */
const completeRerun = (schedule: Traits, progress: Progress, run: Ended, exit: AnyExit): void => {
  const isRetry = progress.failing?.nextRetry === "awaited" && progress.match === run.scheduledAt
  if (progress.owed?.scheduledAt === run.scheduledAt) progress.owed = undefined
  if (isRetry || (progress.reason === "owed" && progress.owed === undefined))
    complete(schedule, progress, run, exit, run.endedAtWall)
}

/** Whether a rerun tells how the task is doing now. One for an older time does not. */
export const isCurrent = ({ latestScheduledAt }: Progress, scheduledAt: number): boolean =>
  scheduledAt >= latestScheduledAt

/** What to tell the cadence, to have its answer for `plan`. */
export const lastRunOf = (progress: Progress, now: Now): LastRun => {
  const { anchor, chance = 0, doneUntil, endedAt, exit = UNKNOWN_SUCCESS, failing, startedAt } = progress
  const endedAtWall = now.wall - sinceLastRun(progress, now)
  return {
    exit,
    startedAt,
    endedAt,
    anchor: anchor ?? startedAt,
    endedAtWall,
    doneUntil: doneUntil ?? endedAtWall,
    failuresInARow: failing?.count ?? 0,
    retriesUsed: failing?.nextRetry === "given up" ? Infinity : (failing?.retriesUsed ?? 0),
    backoffStep: failing?.backoffStep ?? 0,
    chance,
    remarks: {}
  }
}

/** Says what follows a run. `next` is the cadence's answer about `run`. */
export const plan = (schedule: Traits, progress: Progress, run: LastRun, next: Next, now: Now): void => {
  const { failing } = progress
  const { askedWait, byForeignSchedule, delayedPastMatch, willRetry, warnings } = run.remarks
  if (warnings !== undefined) (progress.notices ??= []).push(...warnings)
  if (failing !== undefined) {
    failing.askedWait ??= askedWait
    decideRetry(schedule, progress, failing, willRetry === true && !isEnd(next), isEnd(next), now)
    failing.blocksPushes = failing.nextRetry === "awaited" || byForeignSchedule === true
  }
  if (failing?.nextRetry !== "awaited" && next !== "at once") progress.match = undefined
  if (isEnd(next)) return clearPlan(progress, "ended")
  // One of Effect's combinators has delayed the next run past its match. Matches then count from the end of that run.
  if (delayedPastMatch) progress.doneUntil = undefined

  const asked = failing?.askedWait
  if (asked !== undefined && (failing?.nextRetry === "awaited" || asked > delayOf(next, run))) {
    // This wait stands also past a match, which then has its run at the end.
    return planDelay(progress, "retry", asked, run.endedAtWall)
  }
  if (typeof next === "object") return planMatch(schedule, progress, next, now)
  if (next === "at once") return planDelay(progress, "backlog", 0, run.endedAtWall)
  if (failing?.nextRetry !== "awaited") return planDelay(progress, "interval", next, run.endedAtWall)
  // Every match has its try on time, so the policy's wait ends at the next one.
  const matchComesFirst =
    !delayedPastMatch &&
    schedule.crons.length > 0 &&
    matchAfter(schedule.crons, run.doneUntil) <= run.endedAtWall + next
  if (matchComesFirst) planNextMatch(schedule, progress, now)
  else planDelay(progress, "retry", next, run.endedAtWall)
}

const decideRetry = (
  { backsOff, crons }: Traits,
  progress: Progress,
  failing: Failing,
  willRetry: boolean,
  scheduleEnds: boolean,
  now: Now
): void => {
  if (willRetry) failing.nextRetry = "awaited"
  // An earlier plan for this failure had a retry, so the schedule has been replaced since.
  else if (failing.nextRetry === "awaited") endRetries(crons, progress, WHY.scheduleChanged, now)
  else if (backsOff) endRetries(crons, progress, scheduleEnds ? WHY.stopped : WHY.retriesUsedUp, now)
}

// ── Another schedule, a pause, and the end ──

/**
 * The only way to another schedule, which may be the same one again. Of `old` it needs only what a stored record has too.
 * It leaves the record "unplanned" if the new schedule is to be asked about the last run.
 */
export const retarget = (old: Pick<Traits, "crons" | "period">, next: Traits, progress: Progress, now: Now): void => {
  const changed = !sameMatches(old.crons, next.crons)
  if (old.period !== next.period) progress.anchor = undefined
  if (next.period !== undefined && progress.exit !== undefined) progress.anchor ??= progress.startedAt
  progress.chance ??= drawChance(next)
  // During an infinite `initialDelay`, no match can be due or missed.
  const hasMatches = !isUntimed(progress) && !(progress.reason === "first" && progress.at === Infinity)
  if (changed && hasMatches) changeCron(old.crons, next, progress, now)

  const { delayEndsAt = now.monotonic, exit, failing, reason } = progress
  if (reason === "running" || reason === "owed" || reason === "backlog") return
  if (exit === undefined) {
    // No run has been made yet. The first one keeps its time, unless a cron decides that, or did so until now.
    if (reason === "unplanned") return
    if (!changed && reason === "match" && next.waitsForMatch) planNextMatch(next, progress, now)
    else if (changed || reason === "match" || next.waitsForMatch)
      initial(next, progress, Math.max(0, delayEndsAt - now.monotonic), now)
    return
  }
  if (failing !== undefined && reason !== "unplanned") failing.wasPlanned = true
  // Forget the result that ended the old schedule, or it would end the new one too.
  if (reason === "ended") Object.assign(progress, { exit: UNKNOWN_SUCCESS, failing: undefined })
  else if (failing?.wasPlanned && next.waitsForMatch) {
    if (changed && failing.nextRetry === "awaited") endRetries(old.crons, progress, WHY.scheduleChanged, now)
    if (changed) failing.blocksPushes = false
    // A change to a cron starts no retries for an earlier failure: the task waits for the next match.
    if (failing.nextRetry !== "awaited") return planAfterFailure(next, progress, failing, now)
  }
  clearPlan(progress, "unplanned")
}

const planAfterFailure = (schedule: Traits, progress: Progress, { askedWait }: Failing, now: Now): void => {
  const endedAtWall = now.wall - sinceLastRun(progress, now)
  planNextMatch(schedule, progress, now)
  if (askedWait !== undefined && endedAtWall + askedWait > progress.at)
    planDelay(progress, "retry", askedWait, endedAtWall)
}

/** The new cron waits for its first match after the change. A match of the old one that is due by then still runs. */
const changeCron = (old: Crons, next: Traits, progress: Progress, now: Now): void => {
  if (old.length > 0 && progress.doneUntil !== undefined) {
    keepLatestIfInTime(old, progress, now)
    const due = nextRun(old, progress.doneUntil, progress.chance ?? 0)
    if (due.match <= now.wall) {
      dropRetryForLaterMatch(old, progress, now)
      dropOwed(old, progress, WHY.overtaken, now)
      const at = Math.min(due.at, matchAfter(next.crons, now.wall))
      progress.owed = {
        cause: "edit",
        scheduledAt: due.match,
        isMatch: true,
        trigger: "schedule",
        at,
        askedInPause: false
      }
    }
  }
  progress.doneUntil = Math.max(progress.doneUntil ?? -Infinity, now.wall)
}

/**
 * The record has come from elsewhere. Of the matches that came while nobody had the task, only the latest will run. A
 * pause that began meanwhile counts from `pausedAt`, or else covers all of that time. So does one that ended meanwhile.
 */
export const countDowntime = (
  crons: Crons,
  progress: Progress,
  paused: boolean,
  now: Now,
  pausedAt: number = 0
): void => {
  const wasPaused = progress.pausedSpan?.until === Infinity
  if (paused && !wasPaused) {
    progress.pausedSpan = { from: Math.max(progress.doneUntil ?? now.wall, pausedAt), until: Infinity }
  }
  if (!paused && wasPaused) resume(progress, now)
  const endedAt = now.wall - sinceLastRun(progress, now)
  if (crons.length > 0) missUpTo(crons, progress, Math.min(endedAt, latestMatch(crons, now.wall) - 1), WHY.longRun, now)
  missAllButLatest(crons, progress, WHY.downtime, now)
}

/**
 * A run or a rerun has ended with its thread. Its match is not run again, since it may well do the same to the next thread.
 * An interval begins anew, with a run at once.
 */
export const dropCrashedRun = (schedule: Traits, progress: Progress, now: Now): void => {
  if (progress.reason !== "running" && progress.reason !== "interval") return
  if (progress.match !== undefined) missOne(schedule.crons, progress, progress.match, WHY.crashed, now)
  progress.match = undefined
  progress.startedAt = progress.endedAt = now.monotonic
  if (schedule.waitsForMatch) planNextMatch(schedule, progress, now)
  else planDelay(progress, "interval", 0, now.wall)
}

/** The next run comes in `delay` at the earliest, unless it is a retry or a backlog. */
export const postpone = (progress: Progress, delay: number, now: Now): void => {
  const { reason } = progress
  if (delay === 0 || reason === "retry" || reason === "backlog" || timeLeft(progress, now) >= delay) return
  progress.at = now.wall + delay
  progress.delay = sinceLastRun(progress, now) + delay
}

export const pause = ({ crons }: Traits, progress: Progress, now: Now): void => {
  missAllButLatest(crons, progress, undefined, now)
  // The latest match may be waiting still, and may have fallen into the pause before.
  const { doneUntil = now.wall, pausedSpan } = progress
  const goesOn = pausedSpan !== undefined && matchAfter(crons, doneUntil) <= pausedSpan.until
  progress.pausedSpan = { from: goesOn ? pausedSpan.from : now.wall, until: Infinity }
  progress.rerunGoesFirst = false
}

export const resume = (progress: Progress, now: Now): void => {
  const { pausedSpan, owed } = progress
  if (pausedSpan?.until === Infinity) progress.pausedSpan = { from: pausedSpan.from, until: now.wall }
  if (owed?.askedInPause) progress.owed = { ...owed, askedInPause: false }
}

/** The task has been told to stop for good. The matches that come while its last run ends are excused, as in a pause. */
export const beginStop = pause

/** The task has ended, and nobody has it next. So whatever is in hand or due is missed. */
export const abandon = ({ backsOff, crons }: Traits, progress: Progress, now: Now): void => {
  const { failing, reason } = progress
  if (reason === "running") return
  const retryWasToCome =
    failing?.nextRetry === "awaited" || (reason === "unplanned" && failing !== undefined && backsOff)
  if (retryWasToCome) endRetries(crons, progress, WHY.stopped, now)
  dropOwed(crons, progress, WHY.stopped, now)
  if (reason !== "ended") missUpTo(crons, progress, now.wall, WHY.stopped, now)
  clearPlan(progress, "ended")
}

/** While the wall clock is behind matches that are done, the time until which it leaves them out. */
export const heldUntil = ({ setBack }: Progress): number | undefined =>
  setBack?.skipsDoneMatches ? setBack.from : undefined

/** Gives the notices, and forgets them. */
export const takeNotices = (progress: Progress): Progress["notices"] => {
  const { notices } = progress
  if (notices !== undefined) progress.notices = undefined
  return notices
}

// ── Planning ──

type Crons = ReadonlyArray<CronRule>

const drawChance = ({ context, jitters }: Traits): number | undefined =>
  jitters ? Context.get(context, Random.Random).nextDoubleUnsafe() : undefined

const clearPlan = (progress: Progress, reason: NoPlan): void => planDelay(progress, reason, Infinity, 0)

const planDelay = (progress: Progress, reason: Reason, delay: number, fromWall: number): void => {
  progress.reason = reason
  progress.delay = delay
  progress.at = fromWall + delay
  progress.nextMatch = undefined
}

const planMatch = (schedule: Traits, progress: Progress, { at, match }: CronMatch, now: Now): void => {
  progress.reason = "match"
  progress.at = at
  progress.nextMatch = match
  checkClock(schedule, progress, now)
}

const planNextMatch = (schedule: Traits, progress: Progress, now: Now): void =>
  planMatch(schedule, progress, nextRun(schedule.crons, progress.doneUntil ?? now.wall, progress.chance ?? 0), now)

/** Deals with a wall clock that is behind matches which are done. */
export const checkClock = (schedule: Traits, progress: Progress, now: Now): void => {
  const { delayEndsAt = now.monotonic, doneUntil = now.wall, setBack } = progress
  // An `initialDelay` has put the matches before its end aside, and that is no fault of the clock.
  const present = now.wall + Math.max(0, Math.ceil(delayEndsAt - now.monotonic))
  const remedy = afterSetBack(schedule.crons, present, doneUntil)
  if (remedy === undefined || (remedy === "hold" && setBack?.from === doneUntil)) return
  const then = remedy === "hold" ? "leaves out the matches that it had passed" : "starts its cron afresh"
  const went = `The wall clock has gone back from ${timeText(doneUntil)} to ${timeText(now.wall)}`
  ;(progress.notices ??= []).push(`${went}; polling ${then}`)
  progress.setBack = { from: doneUntil, skipsDoneMatches: remedy === "hold" }
  if (remedy === "hold") return
  progress.doneUntil = present
  planNextMatch(schedule, progress, now)
}

// ── Missing matches ──

/** Misses the matches that have come, but for the latest. That is missed too if `skipIfLate` forbids its run. */
const keepLatestIfInTime = (crons: Crons, progress: Progress, now: Now): void => {
  const { chance = 0, doneUntil = now.wall, setBack } = progress
  const latest = latestMatch(crons, now.wall)
  if (latest <= doneUntil) return
  // The clock had gone far back by mistake, and has been put right. Do not repeat the matches from before that.
  if (setBack?.skipsDoneMatches === false && setBack.from <= now.wall) {
    progress.doneUntil = Math.max(doneUntil, setBack.from)
    progress.setBack = undefined
    return keepLatestIfInTime(crons, progress, now)
  }
  const late = now.wall - nextRun(crons, latest - 1, chance).at
  if (!isTooLate(crons, latest, late)) return missAllButLatest(crons, progress, undefined, now)
  // The latest match counts as missed even if it fell into a pause, since it was to run at the resume.
  const { pausedSpan } = progress
  if (pausedSpan !== undefined)
    progress.pausedSpan = {
      from: pausedSpan.from,
      until: Math.max(pausedSpan.from, Math.min(pausedSpan.until, latest - 1))
    }
  missUpTo(crons, progress, latest, WHY.tooLate, now)
  progress.pausedSpan = pausedSpan
}

const missAllButLatest = (crons: Crons, progress: Progress, cause: LossCause | undefined, now: Now): void => {
  if (crons.length > 0) missUpTo(crons, progress, latestMatch(crons, now.wall) - 1, cause, now)
}

/** What has kept the task from running at `match`, as far as the record can tell. */
const causeOfMiss = (progress: Progress, match: number, now: Now): LossCause => {
  const endedAt = now.wall - sinceLastRun(progress, now)
  if (progress.reason === "running" || match <= endedAt) return WHY.longRun
  return match <= endedAt + (progress.failing?.askedWait ?? 0) ? WHY.askedWait : WHY.heldUp
}

/** The matches up to `until` will have no run. Those outside a pause are counted as missed. */
const missUpTo = (crons: Crons, progress: Progress, until: number, cause: LossCause | undefined, now: Now): void => {
  const { doneUntil = until, pausedSpan = { from: until, until } } = progress
  if (doneUntil >= until) return
  const beforePause = matchesBetween(crons, doneUntil, Math.min(until, pausedSpan.from))
  const afterPause = matchesBetween(crons, Math.max(doneUntil, pausedSpan.until), until)
  for (const span of [beforePause, afterPause]) {
    if (span !== undefined)
      miss(crons, progress, { ...span, ...(cause ?? causeOfMiss(progress, span.first, now)) }, now)
  }
  progress.doneUntil = until
}

/** A later match has come, so the retry that is awaited is not made. The waits go on growing. */
const dropRetryForLaterMatch = (crons: Crons, progress: Progress, now: Now): void => {
  const { failing } = progress
  if (failing?.nextRetry !== "awaited") return
  const backoffStep = failing.backoffStep + 1
  endRetries(crons, progress, WHY.nextHasCome, now)
  failing.backoffStep = backoffStep
}

/** The last failure has no further retry, and the next one starts the backoff afresh. */
const endRetries = (crons: Crons, progress: Progress, { why }: LossCause, now: Now): void => {
  const { failing, match } = progress
  if (failing === undefined || failing.nextRetry === "given up") return
  Object.assign(failing, { nextRetry: "given up", retriesUsed: 0, backoffStep: 0 })
  progress.match = undefined
  if (match !== undefined) missOne(crons, progress, match, { how: "given up", why }, now)
}

const dropOwed = (crons: Crons, progress: Progress, cause: LossCause, now: Now): void => {
  const { owed } = progress
  progress.owed = undefined
  if (owed?.isMatch) missOne(crons, progress, owed.scheduledAt, cause, now)
}

const missOne = (crons: Crons, progress: Progress, match: number, cause: LossCause, now: Now): void =>
  miss(crons, progress, { count: 1, first: match, last: match, ...cause }, now)

const miss = (crons: Crons, progress: Progress, loss: Loss, now: Now): void => {
  const until = crons.length === 0 ? now.wall : matchAfter(crons, loss.last)
  progress.missed = addLoss(progress.missed, loss, until, now.wall)
  ;(progress.notices ??= []).push(loss)
}
