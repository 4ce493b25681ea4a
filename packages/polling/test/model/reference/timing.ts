// When a task's next run is due, and what that run is for: at the start, after a run, and after a change of schedule.
import type { Pace } from "../program.ts"
import { NONE } from "../trace.ts"
import { ask, hasFailed, hasMore, isRetried, latestMatch, matchAfter, thinkingTime } from "./cadence.ts"
import { logLost } from "./log.ts"
import { dropOwed, miss, passBy, spareLatest } from "./missed.ts"
import { holderOf, inFlight, type Plan, type Rule, type Run, type Task, type World } from "./state.ts"

// ── Sleeping ──

/** A run that is owed comes at once, and only a backlog goes before it. */
const owedNext = ({ next, owed }: Task): Task["owed"] => (next?.kind === "backlog" ? undefined : owed)

const plannedTime = (task: Task): number => (owedNext(task) ? -Infinity : (task.next?.at ?? Infinity))

const sleep = (world: World, task: Task): void => {
  task.phase = "asleep"
  task.dueAt = plannedTime(task)
  task.due = false
  answerPush(world, task)
}

/** A push ends the sleep, but not an `initialDelay` or a backoff that has an end. It waits a second after a failure. */
export const answerPush: Rule = (world, task) => {
  const { endedAt, fresh, next } = task
  if (!task.woken || task.phase !== "asleep" || next === undefined || task.untimed || !world.open) return
  if (task.from !== NONE && task.dueAt === Infinity) return
  const waits = hasFailed(task) && (next.at !== Infinity || task.ownFailures > 1)
  if (waits && next.at !== Infinity && (task.retry === "awaited" || next.mayBeBackoff)) return
  task.dueAt = Math.min(task.dueAt, Math.max(world.now, fresh ? endedAt || 0 : waits ? endedAt + 1000 : -Infinity))
}

const nextMatch = (task: Task): Plan => ({ kind: "match", at: matchAfter(task.pace, task.settled!) })

/** The first run comes at the end of the `initialDelay`, or at a cron's first match from then. */
const planFirstRun: Rule = (world, task) => {
  task.next = { kind: "delay", at: Math.max(world.now, task.endedAt) }
  if (task.pace.kind !== "cron" || task.endedAt === Infinity) return
  task.settled = Math.max(task.settled ?? -Infinity, world.now, task.endedAt - 1)
  task.next = nextMatch(task)
}

export const isTimed = (task: Task): boolean => !Number.isNaN(task.endedAt) || task.busy || task.next !== undefined

/** Sleeps until the run that is planned, or asks the schedule if none is. */
export const goOn: Rule = (world, task) => {
  task.phase = "asleep"
  if (task.next !== undefined || task.busy) {
    sleep(world, task)
    task.due = task.dueAt <= world.now
  } else if (isTimed(task)) {
    Object.assign(task, { phase: "planning", workBeganAt: world.now, plannedAt: world.now + thinkingTime(task) })
  }
}

export const beginByOptions: Rule = (world, task) => {
  const { initialDelay } = task.spec
  task.untimed = false
  if (task.lastRunAt !== undefined) {
    task.endedAt = task.lastSuccessAt = Math.min(task.lastRunAt, world.now)
    task.fresh = false
    if (task.pace.kind === "cron") task.settled ??= task.endedAt
  } else if (initialDelay?.slow !== undefined) {
    Object.assign(task, { phase: "planning", workBeganAt: world.now, plannedAt: world.now + initialDelay.slow })
    return
  } else {
    task.endedAt = world.now + (initialDelay?.millis ?? 0)
    planFirstRun(world, task)
  }
  goOn(world, task)
}

/** The schedule, or an `initialDelay`, has answered. */
export const plan = (world: World, task: Task, cutOff: boolean): void => {
  if (task.fresh) {
    task.endedAt = world.now + (cutOff ? 0 : task.spec.initialDelay!.millis)
    planFirstRun(world, task)
    return sleep(world, task)
  }
  const { endedAt, pace } = task
  let answer = ask(task, cutOff)
  // Only a run of its own can end a task.
  if ((answer === "ends" || answer === "dies") && task.outcome === undefined) answer = 0
  if (answer === "ends" || answer === "dies") {
    task.phase = answer === "ends" ? "over" : "breaking"
    task.hasEnded = true
    task.fault = answer === "dies" ? "defect" : hasFailed(task) ? "failure" : undefined
    if (task.fault !== undefined) world.errorLogs++
    if (answer === "ends") giveUpAtEnd(world, task)
    return
  }
  if (answer === "retry") task.retry = "awaited"
  else if (task.retry === "awaited") giveUp(world, task)
  if (answer !== "retry" && answer !== "backlog") task.match = undefined

  if (answer === "match") task.next = nextMatch(task)
  else if (answer === "backlog") task.next = { kind: "backlog", at: endedAt }
  else if (answer !== "retry") task.next = { kind: "delay", at: endedAt + answer, mayBeBackoff: "times" in pace }
  // Every match has its try on time.
  else if (pace.kind === "cron" && nextMatch(task).at <= endedAt + pace.retry!.wait) task.next = nextMatch(task)
  else task.next = { kind: "delay", at: endedAt + pace.retry!.wait }
  sleep(world, task)
}

// ── A run ──

export const isOnSchedule = ({ now }: World, task: Task): boolean =>
  !task.stopping && task.dueAt <= now && (!task.paused || owedNext(task)?.inPause === true)

/** The rerun that may go next. A pause holds back those that were asked for before it. */
export const nextRerun = (task: Task): Task["reruns"][number] | undefined =>
  task.stopping ? undefined : task.reruns.find(({ inPause }) => inPause || !task.paused)

export const isAskedFor = (task: Task): boolean => task.requested || (isTimed(task) && nextRerun(task) !== undefined)

/** At the very instant of its time, a task may begin a run that was asked for before it has noticed. */
const isDue = (world: World, task: Task): boolean => isOnSchedule(world, task) && (task.due || !isAskedFor(task))

/** The match that has come, and has had no run. */
const matchDue = ({ now }: World, { pace, settled = Infinity }: Task): number | undefined =>
  pace.kind === "cron" && latestMatch(pace, now) > settled ? latestMatch(pace, now) : undefined

/** A later match has come while a retry, or a match's run that a stop had cut short, was still to be made. */
export const isOvertaken = (world: World, task: Task): boolean => {
  const owed = owedNext(task)
  const waiting = owed === undefined ? task.retry === "awaited" : owed.cut && owed.isMatch
  return waiting && !task.busy && isDue(world, task) && matchDue(world, task) !== undefined
}

export const giveWay: Rule = (world, task) => {
  dropOwed(world, task)
  giveUp(world, task)
  task.next = nextMatch(task)
}

/** A match stays in hand through its retries and its backlog. A last run is for none that was done at the stop. */
const matchInHand = (task: Task): number | undefined =>
  task.next !== undefined || isRetried(task) ? task.match : undefined

/** The run that would begin now. The schedule's runs and reruns take turns, the schedule first. */
export const nextRun = (world: World, task: Task): Task["run"] => {
  const due = isDue(world, task)
  const rerun = due && !task.rerunIsNext ? undefined : nextRerun(task)
  const run = { inPause: task.paused, isMatch: false }
  if (rerun !== undefined) return { ...run, by: "rerun", at: rerun.at }
  const owed = owedNext(task)
  if (due && owed !== undefined) return { ...run, by: owed.by, at: owed.at, isMatch: owed.isMatch }
  const planned = due && plannedTime(task) <= world.now
  const match = planned && task.next!.kind === "match" ? matchDue(world, task) : matchInHand(task)
  const at = match ?? (planned ? task.next!.at : world.now)
  return { ...run, by: planned ? "schedule" : "request", at, isMatch: match !== undefined }
}

export const claim: Rule = (world, task) => {
  const run = (task.run = nextRun(world, task))
  task.rerunIsNext = false
  if (run.by === "rerun") return
  if (isDue(world, task) && owedNext(task) !== undefined) {
    giveUp(world, task)
    task.owed = undefined
  } else if (run.by === "schedule" && task.next!.kind === "match") {
    passBy(world, task, run.at - 1)
    task.settled = run.at
  }
  if (run.by === "schedule") task.latestRun = run.at
  task.match = run.isMatch ? run.at : undefined
  Object.assign(task, { busy: true, next: undefined, retry: undefined, requested: false, woken: false })
  task.turns++
}

const complete = (world: World, task: Task, outcome: string): void => {
  Object.assign(task, { outcome, endedAt: world.now, fresh: false, next: undefined, retry: undefined })
  task.wasAnswered = false
  task.ownFailures = hasFailed(task) ? task.ownFailures + 1 : 0
  if (task.pace.kind === "cron") task.settled ??= world.now
}

/** A rerun follows `drain` to its end, and is not retried. If it succeeds, it stands for a run that was still to be made. */
const endRerun = (world: World, task: Task, { at, inPause }: Run, outcome: string): void => {
  if (hasMore(task.pace, outcome)) return
  const done = task.reruns.find((rerun) => rerun.at === at && rerun.inPause === (inPause && task.paused))
  const index = done === undefined ? task.reruns.findIndex((rerun) => rerun.at === at) : task.reruns.indexOf(done)
  if (index >= 0) task.reruns = task.reruns.toSpliced(index, 1)
  if (!outcome.startsWith("ok")) return
  if (task.owed?.at === at) task.owed = undefined
  const stands = task.next?.kind === "owed" ? task.owed === undefined : task.retry === "awaited" && task.match === at
  if (stands) complete(world, task, outcome)
}

/** Enters the run that `runner` has ended. One that a stop has cut short is owed by whoever has the task next. */
export const endRun: Rule = (world, runner) => {
  const { cutShort, lastExit, run } = runner
  const task = holderOf(world, runner)
  if (run.by === "rerun") return cutShort ? undefined : endRerun(world, task, run, lastExit!)
  task.busy = false
  task.rerunIsNext = task.reruns.some(({ inPause }) => inPause || !task.paused)
  if (!cutShort) return complete(world, task, lastExit!)
  task.next = { kind: "owed", at: Infinity }
  task.match = undefined
  // Of two runs that are owed, only the later match is made.
  if (task.owed !== undefined && (!run.isMatch || task.owed.at > run.at)) return miss(world, task, run.isMatch ? 1 : 0)
  dropOwed(world, task)
  task.owed = { ...run, cut: true, inPause: run.inPause && task.paused }
}

// ── A pause, another schedule, and the end ──

export const setPaused = (world: World, task: Task, paused: boolean): void => {
  if (paused === task.paused) return
  spareLatest(world, task)
  task.paused = paused
  if (task.stopping) return
  if (paused) return void (task.rerunIsNext = false)
  task.reruns = task.reruns.map((rerun) => ({ ...rerun, inPause: false }))
  task.owed &&= { ...task.owed, inPause: false }
}

const giveUp: Rule = (world, task) => {
  if (task.retry !== "awaited") return
  if (task.match !== undefined) {
    logLost(world, "given up", task.match)
    miss(world, task, 1)
  }
  task.retry = "given up"
  task.match = undefined
}

/** Nobody has the task next, so a retry that was to come is not made. */
export const giveUpAtEnd: Rule = (world, task) => {
  if (task.busy) return
  if (task.next === undefined && isRetried(task)) task.retry = "awaited"
  giveUp(world, task)
}

/** The new schedule counts from the last run. A changed cron waits for its next match, and one that is due still runs. */
export const changeSchedule = (world: World, task: Task, pace: Pace): void => {
  const isCron = pace.kind === "cron"
  const changed = task.pace.kind === "cron" ? !isCron || task.pace.millis !== pace.millis : isCron
  const due = changed ? matchDue(world, task) : undefined
  if (due !== undefined) {
    passBy(world, task, due - 1)
    spareLatest(world, task)
    dropOwed(world, task)
    giveUp(world, task)
    task.owed = { by: "schedule", at: due, isMatch: true, inPause: false, cut: false }
  }
  Object.assign(task, { pace, steps: 0, interval: pace.millis })
  if (!isTimed(task) || (task.endedAt === Infinity && task.next?.kind === "delay")) return
  if (changed) task.settled = Math.max(task.settled ?? -Infinity, world.now)
  if (task.busy || task.next?.kind === "backlog" || task.next?.kind === "owed") return
  task.wasAnswered ||= task.next !== undefined
  if (!task.wasAnswered) return
  if (task.fresh) return changed ? planFirstRun(world, task) : undefined
  // A cron retries only the match that it was retrying already.
  if (isCron && changed) giveUp(world, task)
  task.next = isCron && hasFailed(task) && task.retry !== "awaited" ? nextMatch(task) : undefined
}

export const reschedule = (world: World, task: Task, pace: Pace): void => {
  // The run of the task before it goes on under the edit's schedule, so it is open which of the two loses a match.
  if (task.from !== NONE) world.lossesAreOpen = true
  changeSchedule(world, task, pace)
  if (!inFlight(task) && isTimed(task)) goOn(world, task)
}

export const takeCounts = (task: Task, { consecutiveFailures, failures, lastSuccessAt, runs }: Task): void =>
  void Object.assign(task, { runs, failures, consecutiveFailures, lastSuccessAt })

export const takeOverCounts: Rule = (world, task) => {
  const old = world.tasks[task.from]!
  takeCounts(task, old)
  Object.assign(task, { from: NONE, lastExit: old.lastExit })
}

/** The task of an edited row goes on once the one before it has ended. */
export const takeOver: Rule = (world, task) => {
  takeOverCounts(world, task)
  if (isTimed(task)) goOn(world, task)
  else beginByOptions(world, task)
}
