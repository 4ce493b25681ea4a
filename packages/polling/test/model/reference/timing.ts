// When a task's next run is due, and what that run is for: at the start, after a run, and after a change of schedule.
import type { Pace } from "../program.ts"
import { NONE } from "../trace.ts"
import { givesUpMatch, hasFailed, nextWait, thinkingTime } from "./cadence.ts"
import { isAimed, matchAfter, matchToRetry, overtaken, dueMatch, withJitter } from "./cron.ts"
import { logLost } from "./log.ts"
import { inFlight, type Rule, type Task, type World } from "./state.ts"

/** What a schedule remembers when it is new. */
export const newSchedule = (pace: Pace) =>
  ({
    pace,
    steps: 0,
    interval: pace.millis,
    origin: undefined,
    waits: 0,
    retries: 0,
    retriesOf: undefined,
    carriesOn: false,
    backingOff: undefined,
    settled: undefined,
    aim: undefined
  }) satisfies Partial<Task>

/** A match that an earlier cron is owed comes before anything else. */
const sleepUntil = (world: World, task: Task, at: number, aim?: number): void => {
  task.phase = "asleep"
  task.dueAt = task.owed?.at ?? at
  task.aim = task.owed?.match ?? aim
  task.due = task.dueAt <= world.now && task.aim !== undefined
  task.pushed = false
  answerPush(world, task)
}

const awaitMatch = (world: World, task: Task, match?: number): void => {
  if (task.pace.kind !== "cron") return
  const aim = match ?? matchAfter(task.pace, (task.settled ??= world.now))
  sleepUntil(world, task, withJitter(task.pace, aim), aim)
}

/** A push ends the sleep, but not an `initialDelay` or a backoff that has an end. It waits a second after a failure. */
export const answerPush: Rule = (world, task) => {
  if (!task.woken || task.phase !== "asleep" || task.from !== NONE || task.untimed || !world.open) return
  const ends = task.dueAt !== Infinity
  if (ends && task.backingOff !== undefined) return
  const earliest = task.fresh ? task.endedAt : ends && task.ownFailures > 0 ? task.endedAt + 1000 : -Infinity
  const at = Math.max(world.now, earliest)
  if (at < task.dueAt) Object.assign(task, { dueAt: at, due: at === world.now, aim: undefined, pushed: true })
}

/** The first run comes at the end of the `initialDelay`, or at a cron's first match from then. */
const awaitFirstRun: Rule = (world, task) => {
  if (task.pace.kind !== "cron" || task.endedAt === Infinity) {
    return sleepUntil(world, task, Math.max(world.now, task.endedAt))
  }
  task.settled ??= Math.max(world.now, task.endedAt - 1)
  awaitMatch(world, task)
}

export const beginPlanning: Rule = (world, task) => {
  Object.assign(task, { phase: "planning", workBeganAt: world.now, aim: undefined, backingOff: undefined })
  if (givesUpMatch(task)) task.takenOver = task.match
  task.plannedAt = world.now + (task.fresh ? task.spec.initialDelay!.slow! : thinkingTime(task))
}

export const beginByOptions: Rule = (world, task) => {
  const { initialDelay } = task.spec
  task.untimed = false
  if (task.lastRunAt !== undefined) {
    task.startedAt = task.endedAt = task.lastSuccessAt = Math.min(task.lastRunAt, world.now)
    task.fresh = false
  }
  if (!task.fresh || initialDelay?.slow !== undefined) return beginPlanning(world, task)
  task.endedAt = world.now + (initialDelay?.millis ?? 0)
  awaitFirstRun(world, task)
}

export const plan = (world: World, task: Task, cutOff: boolean): void => {
  if (task.fresh) {
    task.endedAt = world.now + (cutOff ? 0 : task.spec.initialDelay!.millis)
    return awaitFirstRun(world, task)
  }
  const wait = nextWait(world, task, cutOff)
  if (!task.hasMore && task.backingOff !== "retry") task.match = undefined
  if (task.takenOver !== undefined && hasFailed(task) && matchToRetry(task) !== task.takenOver) {
    logLost(world, task, "given up", task.takenOver)
  }
  task.takenOver = undefined
  if (wait === "match") return awaitMatch(world, task)
  if (typeof wait === "number") return sleepUntil(world, task, task.endedAt + wait)
  // Only a run of its own can end a task.
  if (task.outcome === undefined) return sleepUntil(world, task, task.endedAt)
  task.phase = wait === "ends" ? "over" : "breaking"
  task.hasEnded = true
  task.fault = wait === "dies" ? "defect" : hasFailed(task) ? "failure" : undefined
  if (task.fault !== undefined) world.errorLogs++
}

/** By a schedule that has not seen the last run. A cron does not retry a failure that was for no match of its own. */
const planAgain: Rule = (world, task) => {
  task.hasMore = false
  if (task.fresh) awaitFirstRun(world, task)
  else if (task.pace.kind === "cron" && hasFailed(task) && task.match === undefined) awaitMatch(world, task)
  else beginPlanning(world, task)
}

/** A changed cron waits for its first match after the change. What `old` had left undone then is still done. */
const changeSchedule = (world: World, task: Task, old: Task, pace: Pace, changedAt: number): void => {
  const { match, pace: before, settled } = old
  const same = pace.kind === "cron" && before.kind === "cron" && before.millis === pace.millis
  const owed = (same ? undefined : dueMatch(world, old, changedAt)) ?? old.owed
  const retried = matchToRetry(old) ?? old.takenOver
  Object.assign(task, newSchedule(pace), { match, owed, takenOver: retried })
  if (pace.kind === "cron") {
    if (same || !task.fresh) task.settled = same ? settled : Math.max(changedAt, settled ?? -Infinity)
    if (owed) task.owed = { ...owed, at: Math.min(owed.at, withJitter(pace, matchAfter(pace, changedAt))) }
  }
  const constant = (pace.kind === "duration" || pace.kind === "fixedDelay") && !(pace.retry ?? pace.giveUp ?? owed)
  if (!constant && (retried === undefined || same || pace.kind !== "cron")) return
  if (retried !== undefined) logLost(world, task, "given up", retried)
  task.match = task.takenOver = undefined
}

export const changePace = (world: World, task: Task, pace: Pace): void => {
  const aimed = task.pace.kind === "cron" || pace.kind === "cron" || task.owed !== undefined
  changeSchedule(world, task, task, pace, world.now)
  if (inFlight(task)) task.rescheduled = true
  else if (!task.fresh || (aimed && !Number.isNaN(task.endedAt))) planAgain(world, task)
}

export const takeCounts = (
  task: Task,
  { consecutiveFailures, failures, lastSuccessAt, ownFailures, runs }: Task
): void => void Object.assign(task, { runs, failures, consecutiveFailures, ownFailures, lastSuccessAt })

/** A run that an edit has cut short is made again if it was for a match, or was asked for. */
const makeUpFor = (task: Task, old: Task): void => {
  if (old.runFor !== undefined) task.runsFor = [...task.runsFor, old.runFor]
  else if (old.pace.kind === "cron" && old.match !== undefined) old.owed = { match: old.match, at: task.changedAt }
  else if (old.trigger === "request") task.requested = true
  else if (old.trigger === "push") task.woken = true
}

/** The task of an edited row goes on from where the one before it has ended. */
export const takeOver: Rule = (world, task) => {
  const old = { ...world.tasks[task.from]! }
  const { endedAt, fresh, lastExit, startedAt } = old
  takeCounts(task, old)
  Object.assign(task, { from: NONE, endedAt, fresh, lastExit, startedAt })
  task.outcome = (old.cutShort && old.runFor === undefined) || old.hasEnded ? undefined : old.outcome
  if (old.cutShort) makeUpFor(task, old)
  changeSchedule(world, task, old, task.pace, task.changedAt)
  task.carriesOn = true
  if (Number.isNaN(endedAt)) beginByOptions(world, task)
  else planAgain(world, task)
}

/** A run that `runFor` asked for leaves the schedule as it was, unless it has done the retry that was awaited. */
export const sleepOn: Rule = (world, task) => {
  task.phase = "asleep"
  const retried = task.trigger === "retry" && task.lastExit!.startsWith("ok")
  if (Number.isNaN(task.endedAt)) return
  if (task.rescheduled) return planAgain(world, task)
  if (retried) return beginPlanning(world, task)
  task.due = task.dueAt <= world.now
  answerPush(world, task)
}

export const giveWayToMatch: Rule = (world, task) => {
  const { match, skipped } = overtaken(world, task)!
  if (!skipped) return awaitMatch(world, task, match)
  logLost(world, task, "skipped", match)
  task.settled = match
  awaitMatch(world, task)
}

const isOnSchedule = ({ now }: World, task: Task): boolean => !task.stopping && !task.paused && task.dueAt <= now

/** The values that `TaskChecker.scheduledAt` may have in a run that begins now. */
export const mayBeFor = (world: World, task: Task): Array<number> => {
  if (task.runsFor[0] !== undefined) return [task.runsFor[0]]
  const asked = matchToRetry(task) ?? world.now
  if (!isOnSchedule(world, task)) return [asked]
  const timed = task.pushed ? asked : (task.aim ?? task.match ?? task.dueAt)
  if (!isAimed(task)) return task.requested ? [timed, asked] : [timed]
  if (task.due) return overtaken(world, task) === undefined ? [timed] : []
  return task.requested ? [asked] : []
}

/** A run of the schedule's begins. If it is for a new match, the one that awaited its retry is given up. */
export const takeTurn: Rule = (world, task) => {
  const retried = matchToRetry(task)
  const timed = isOnSchedule(world, task) && (task.due || !task.requested)
  task.trigger = timed ? (task.pushed ? "push" : "schedule") : "request"
  if (timed && task.aim !== undefined) {
    if (retried !== undefined) logLost(world, task, "given up", retried)
    if (task.aim === task.owed?.match) task.owed = undefined
    else task.settled = task.aim
    Object.assign(task, { match: task.aim, aim: undefined })
  }
  Object.assign(task, { startedAt: world.now, fresh: false, requested: false, woken: false, backingOff: undefined })
  task.turns++
}
