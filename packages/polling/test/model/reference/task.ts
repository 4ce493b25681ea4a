// The rules of one task: when it may run, and what it does by itself.
import type { Pace, Policy, Spec } from "../program.ts"
import { NONE } from "../trace.ts"
import { hasMore } from "./cadence.ts"
import { dropReruns, endSeries, logFailure } from "./log.ts"
import { missAllDue } from "./missed.ts"
import { rowOf } from "./rows.ts"
import {
  addressOf,
  dismiss,
  DUE,
  holderOf,
  inFlight,
  isTold,
  live,
  nothingDue,
  type Rule,
  type Task,
  type World
} from "./state.ts"
import * as timing from "./timing.ts"
import { isAskedFor } from "./timing.ts"
import { listenerMoves, newListener } from "./wakeOn.ts"

/** Something that happens out of sight. It has happened by the next rest, unless it is `optional`. */
export interface Move {
  readonly name: string
  readonly optional?: boolean
  readonly apply: (world: World) => void
}

export const create = (
  world: World,
  id: number,
  spec: Spec,
  policy: Policy,
  key: number | undefined,
  maker: number
) => {
  const task: Task = {
    id,
    spec,
    policy,
    key,
    maker,
    makerRun: maker === NONE ? 0 : world.tasks[maker]!.begun,
    replaces:
      (key === undefined || !world.open ? undefined : world.newest.find((other) => world.tasks[other]!.key === key)) ??
      NONE,
    phase: "asleep",
    ...nothingDue(spec.pace),
    steps: 0,
    interval: spec.pace.millis,
    plannedAt: world.now,
    dueAt: Infinity,
    due: false,
    untimed: false,
    from: NONE,
    heir: NONE,
    lastRunAt: spec.ranAgo === undefined ? undefined : world.now - spec.ranAgo,
    paused: false,
    requested: false,
    listener: spec.wakeOn && world.open ? newListener(world.now) : undefined,
    woken: false,
    place: undefined,
    begun: 0,
    works: 0,
    workBeganAt: world.now,
    exitedAt: 0,
    turns: 0,
    run: { by: "schedule", at: NaN, isMatch: false, inPause: false },
    cutShort: false,
    exit: "",
    exitHasInterrupt: false,
    timedOut: false,
    overrunAt: undefined,
    unwatched: false,
    runs: 0,
    failures: 0,
    consecutiveFailures: 0,
    lastExit: undefined,
    lastSuccessAt: undefined,
    inARow: 0,
    kindsLogged: [],
    loggedAt: 0,
    stopping: !world.open,
    lastRun: undefined,
    stoppedAt: 0,
    flushesOn: false,
    interrupted: false,
    deadline: Infinity,
    missed: false,
    hasEnded: false,
    fault: undefined,
    waiters: [],
    result: "interrupt"
  }
  return (world.tasks[id] = task)
}

export const mayRunAgain = (world: World, task: Task): boolean =>
  task.stopping ? task.lastRun === "owed" : world.open && !["breaking", "over", "stopped"].includes(task.phase)

export const wantsToRun = (world: World, task: Task): boolean =>
  task.phase === "asleep" &&
  (task.stopping ? task.lastRun === "owed" : isAskedFor(task) || timing.isOnSchedule(world, task))

/** The runs of one key never overlap, and come in the order of their tasks. */
const waitsForKey = (world: World, task: Task): boolean => {
  const older = world.tasks[task.replaces]
  return older !== undefined && (inFlight(older) || older.lastRun === "owed" || waitsForKey(world, older))
}

/** It wants to run, and only the group's `concurrency` could hold it back. */
export const wantsTurn = (world: World, task: Task): boolean =>
  wantsToRun(world, task) &&
  mayRunAgain(world, task) &&
  !waitsForKey(world, task) &&
  ((task.from === NONE && !task.untimed) || task.stopping)

/** New tasks that are overdue and arrive together go by their due times. The order of those is left open. */
export const placeOf = (world: World, task: Task): Task["place"] =>
  task.place ?? (task.begun === 0 && task.dueAt < world.now ? "unsure" : undefined)

export const mayRun = (world: World, task: Task, fairly: boolean): boolean => {
  if (!wantsTurn(world, task) || isTooLateToFlush(world, task)) return false
  const limit = world.program.group?.concurrency
  if (task.key === undefined || limit === undefined) return true
  const place = !fairly || placeOf(world, task) === "unsure" ? 0 : (task.place ?? Infinity)
  const isAhead = (other: Task) => typeof other.place === "number" && other.place < place && wantsTurn(world, other)
  return live(world).filter((other) => other.key !== undefined && (inFlight(other) || isAhead(other))).length < limit
}

export const beginRun = (world: World, task: Task): void => {
  timing.claim(world, task)
  task.phase = "working"
  task.begun++
  task.works++
  task.workBeganAt = world.now
  task.timedOut = task.cutShort = false
  task.place = task.overrunAt = undefined
  if (task.stopping) task.lastRun = "begun"
}

export const runNow = (task: Task): void => {
  task.requested = true
  if (timing.isTimed(task) || task.phase !== "planning") return
  task.phase = "asleep"
  task.dueAt = Infinity
}

export const reschedule = (world: World, task: Task, pace: Pace): void => {
  if (task.stopping || task.phase === "over" || task.fault) return
  // If it fell due at this very instant, it may or may not have got in line by now.
  if (wantsTurn(world, task)) task.place ??= "unsure"
  timing.reschedule(world, task, pace)
  if (task.phase === "asleep") keepPlaceIfOverdue(world, task)
}

/** It keeps its place in line as long as it is overdue. */
const keepPlaceIfOverdue = (world: World, task: Task): void => {
  if (!wantsToRun(world, task)) task.place = undefined
}

const plan = (world: World, task: Task, cutOff = false): void => {
  timing.plan(world, task, cutOff)
  keepPlaceIfOverdue(world, task)
}

/** One that is in line for a request need not. */
const noticeTime = (_: World, task: Task): void => void (task.due = true)

const hasKeyToItself = (world: World, task: Task): boolean =>
  live(world).every((other) => other === task || other.key !== task.key)

const cutOffPlanning = (world: World, task: Task): void => plan(world, task, true)

/** It is interrupted and not waited for. From here on it is no part of the task. */
const cutOffHandler = (world: World, task: Task): void => {
  logFailure(world, task, task.lastExit!, "timeout")
  task.phase = "done"
  world.leftBehind = [...world.leftBehind, `${task.id}.${task.works}`]
  for (const pending of world.calls) {
    if (pending.inside === task.id) Object.assign(pending, { inside: NONE, interrupted: !pending.uninterruptible })
  }
}

const record = (world: World, task: Task): void => {
  const exit = (task.lastExit = task.timedOut ? "timeout" : task.exit)
  task.runs++
  task.phase = "done"
  const succeeded = exit.startsWith("ok")
  task.cutShort = succeeded ? task.cutShort : task.exitHasInterrupt && !task.timedOut && isTold(task)
  // A rerun for an older time says nothing of how the task is doing now.
  const isCurrent = task.run.by !== "rerun" || task.run.at >= holderOf(world, task).latestRun
  if (succeeded && !task.cutShort && isCurrent) {
    task.lastSuccessAt = world.now
    if (task.consecutiveFailures > 0) endSeries(task)
    task.consecutiveFailures = 0
  } else if (!succeeded && !(task.cutShort && exit === "interrupt")) {
    task.failures++
    if (isCurrent) task.consecutiveFailures++
    task.phase = "failed"
  }
  for (const pending of world.calls) {
    if (pending.task !== task.id || pending.stage !== "applied") continue
    const wanted = task.run.by !== "rerun" && pending.wanted === task.turns
    if (pending.call.op === "results" || wanted) pending.results = [...pending.results, exit]
  }
}

const report = (world: World, task: Task): void => {
  logFailure(world, task, task.lastExit!)
  task.phase = "done"
}

const endRun = (world: World, task: Task): void => {
  timing.endRun(world, task)
  if (!task.stopping) return timing.goOn(world, task)
  task.phase = "asleep"
  if (task.lastRun !== "begun" || task.missed || !hasMore(task.pace, task.lastExit)) return
  task.lastRun = "owed"
  task.flushesOn = true
}

/** No further last run begins after half of the deadline. */
const isTooLateToFlush = (world: World, task: Task): boolean =>
  task.flushesOn && task.lastRun === "owed" && world.now > (task.stoppedAt + task.deadline) / 2

const leaveTheRest = (_: World, task: Task): void => void (task.lastRun = undefined)

/** The schedule has ended or died, and the task is about to. */
const giveUp = (_: World, task: Task): void => void (task.phase = "over")

/** Nobody has the task next. What is due goes back to a task whose run is still in flight, and is otherwise lost. */
const leaveUndone = (world: World, task: Task): void => {
  const runner = live(world).find((other) => other !== task && inFlight(other) && holderOf(world, other) === task)
  dropReruns(world, task, rerunGoing(world, task))
  if (!task.busy) {
    const hadMatch = (task.owed ?? task.match) !== undefined
    if (hadMatch || task.fault !== "defect") timing.giveUpAtEnd(world, task)
    missAllDue(world, task)
    // An edit after this starts over, as after a schedule that has ended.
    if (hadMatch && task.fault === "defect") Object.assign(task, { outcome: undefined, ownFailures: 0 })
  }
  if (runner === undefined) return
  for (const field of DUE) Object.assign(runner, { [field]: task[field] })
  Object.assign(runner, { heir: NONE, stoppedAt: task.stoppedAt })
}

/** The time of the rerun that is in flight, in this task or in one that it has taken over from. */
export const rerunGoing = (world: World, task: Task): number | undefined =>
  live(world).find((other) => inFlight(other) && other.run.by === "rerun" && holderOf(world, other) === task)?.run.at

const stop = (world: World, task: Task): void => {
  if (!task.stopping) task.result = task.fault === "defect" ? "die" : task.outcome!
  // The group remembers a task that has ended only for the sake of its row, or of the report.
  const kept =
    rowOf(world, task.key) !== undefined || (task.fault !== undefined && addressOf(world, task) !== undefined)
  if (task.hasEnded && (!kept || (task.key !== undefined && !world.open))) dismiss(world, task)
  // One that a new schedule has ended before it took over has no later counts to pass on.
  if (task.hasEnded) task.from = NONE
  if (task.heir === NONE) leaveUndone(world, task)
  task.phase = "stopped"
}

const passTimeout = (world: World, task: Task): void => void (task.overrunAt = world.now + 1000)

const timeOut = (world: World, task: Task): void => {
  task.timedOut = true
  passTimeout(world, task)
}

const logOverrun = (world: World, task: Task): void => {
  task.overrunAt = Infinity
  world.errorLogs++
}

/** The oldest waiter reports a missed deadline, and with nobody there the log does. */
const missDeadline = (world: World, task: Task, waiters = task.waiters): void => {
  task.missed = task.interrupted = true
  if (task.lastRun === "owed") task.lastRun = undefined
  const waiter = waiters
    .map((id) => world.calls.find((c) => c.id === id))
    .find((c) => c?.stage === "applied" || c?.stage === "flushing")
  if (waiter === undefined) world.lateLogs++
  else waiter.owes = [...waiter.owes, task.id]
}

/** When the run passes its timeout or, after that, is logged as still going. */
export const watchedUntil = (task: Task): number => task.overrunAt ?? task.workBeganAt + (task.spec.timeout ?? Infinity)

/** A run that a stop has interrupted does not time out. It is watched only for the sake of its key's next task. */
const watchInterrupted = (world: World, task: Task): void => {
  const holdsUp = live(world).some(({ key, stopping }) => key !== undefined && key === task.key && !stopping)
  if (!holdsUp) Object.assign(task, { overrunAt: Infinity, unwatched: true })
  else if (task.overrunAt === undefined) passTimeout(world, task)
  else logOverrun(world, task)
}

/** `timeout` bounds `onFailure` and the computing of a delay too, each from its own start. */
export const cutOffAt = (task: Task): number => task.workBeganAt + (task.spec.timeout ?? Infinity)

export const taskMoves = (world: World, task: Task, moves: Array<Move>): void => {
  const { id, phase } = task
  const can = (name: string, rule: Rule, optional = false) =>
    moves.push({ name: `task ${id} ${name}`, optional, apply: (next) => rule(next, next.tasks[id]!) })

  if (phase === "worked") can("counts its run", record)
  else if (phase === "failed" && (task.spec.onFailure === undefined || task.interrupted)) can("logs", report)
  else if (phase === "done") can("ends its run", endRun)
  else if (phase === "over" || (task.stopping && !inFlight(task) && task.lastRun !== "owed")) can("stops", stop)
  else if (phase === "breaking") can("gives up", giveUp)
  else if (phase === "planning" && task.plannedAt <= world.now) can("plans its next run", plan)

  const late = (phase === "working" || phase === "finalizing" || phase === "worked") && watchedUntil(task) <= world.now
  if (late && task.interrupted) can("passes its timeout", watchInterrupted)
  else if (late) {
    const watched = task.overrunAt === undefined
    if (!watched) can("logs that its run is still going", logOverrun)
    // Work that ends at the very instant of its timeout may count as either.
    if (watched && (phase === "working" || task.exitedAt === world.now)) can("times out", timeOut)
    if (watched && phase === "finalizing") can("passes its timeout in a finalizer", passTimeout)
  }
  if (phase === "handling" && cutOffAt(task) <= world.now) can("cuts onFailure off", cutOffHandler)
  if (phase === "planning" && !task.stopping && cutOffAt(task) <= world.now) can("keeps its interval", cutOffPlanning)
  if ((phase === "asleep" || (phase === "planning" && task.from !== NONE)) && !task.stopping) {
    if (task.untimed) can("is timed by its options", timing.beginByOptions)
    else if (task.from !== NONE && hasKeyToItself(world, task)) {
      can("takes over", timing.takeOver)
      // A request that the edit has passed on does away with the `initialDelay`.
      if (task.requested && task.lastRunAt === undefined && !timing.isTimed(task))
        can("takes over", timing.takeOverCounts)
      // A rerun that is asked for just as the old run ends may count as one that has waited through it.
      if (task.reruns.length > 0)
        can("takes over", (w, heir) => timing.takeOver(w, Object.assign(heir, { rerunIsNext: true })))
    } else if (phase === "asleep" && !task.due && task.dueAt <= world.now && isAskedFor(task))
      can("finds that it is due", noticeTime, world.program.group?.concurrency !== undefined)
    // One that waits for a turn may find that out only when it gets it.
    if (timing.isOvertaken(world, task)) can("gives way to a later match", timing.giveWay, true)
  }
  if (task.listener !== undefined) listenerMoves(world, task, can)
  if (task.flushesOn && task.lastRun === "owed" && (isTooLateToFlush(world, task) || task.deadline <= world.now)) {
    // One that waits for a turn may find that out only when it gets it.
    return void can(
      "leaves the rest",
      leaveTheRest,
      task.deadline > world.now && world.program.group?.concurrency !== undefined
    )
  }
  if (task.deadline > world.now || task.missed) return
  can("misses its deadline", missDeadline)
  // A last run can begin within the call that stops it, so a call that it makes may be waiting before that one is.
  for (const waiter of task.waiters.slice(1)) {
    const from = world.tasks[world.calls.find((call) => call.id === waiter)?.inside ?? NONE]
    if (from?.lastRun === "begun") can("misses its deadline", (next, late) => missDeadline(next, late, [waiter]))
  }
}
