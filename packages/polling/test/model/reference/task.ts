// The rules of one task: when it may run, and what it does by itself.
import type { Pace, Policy, Spec } from "../program.ts"
import { NONE } from "../trace.ts"
import { hasMore } from "./cadence.ts"
import { isAimed, matchToRetry, overtaken } from "./cron.ts"
import { endSeries, logDropped, logFailure } from "./log.ts"
import { rowOf } from "./rows.ts"
import { addressOf, dismiss, inFlight, isTold, live, type Rule, type Task, type World } from "./state.ts"
import * as timing from "./timing.ts"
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
    ...timing.newSchedule(spec.pace),
    hasMore: false,
    match: undefined,
    takenOver: undefined,
    owed: undefined,
    plannedAt: world.now,
    dueAt: Infinity,
    due: false,
    pushed: false,
    runsFor: [],
    runFor: undefined,
    rescheduled: false,
    untimed: false,
    from: NONE,
    changedAt: world.now,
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
    startedAt: NaN,
    endedAt: NaN,
    outcome: undefined,
    cutShort: false,
    trigger: "schedule",
    fresh: true,
    exit: "",
    timedOut: false,
    overrunAt: undefined,
    unwatched: false,
    runs: 0,
    failures: 0,
    consecutiveFailures: 0,
    ownFailures: 0,
    lastExit: undefined,
    lastSuccessAt: undefined,
    inARow: 0,
    kindsLogged: [],
    loggedAt: 0,
    lostInARow: {},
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

export const isAskedFor = (task: Task): boolean => task.requested || task.runsFor.length > 0

export const wantsToRun = (world: World, task: Task): boolean =>
  task.phase === "asleep" &&
  (task.stopping ? task.lastRun === "owed" : isAskedFor(task) || (task.dueAt <= world.now && !task.paused))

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

export const mayRun = (world: World, task: Task, fairly: boolean): boolean => {
  if (!wantsTurn(world, task) || isTooLateToFlush(world, task)) return false
  const limit = world.program.group?.concurrency
  if (task.key === undefined || limit === undefined) return true
  const place = !fairly || task.place === "unsure" ? 0 : (task.place ?? Infinity)
  const isAhead = (other: Task) => typeof other.place === "number" && other.place < place && wantsTurn(world, other)
  return live(world).filter((other) => other.key !== undefined && (inFlight(other) || isAhead(other))).length < limit
}

export const beginRun = (world: World, task: Task): void => {
  task.runFor = task.runsFor[0]
  if (task.runFor === undefined) timing.takeTurn(world, task)
  else task.trigger = task.runFor === matchToRetry(task) ? "retry" : "request"
  task.runsFor = task.runsFor.slice(1)
  task.phase = "working"
  task.begun++
  task.works++
  task.workBeganAt = world.now
  task.timedOut = task.cutShort = task.rescheduled = false
  task.place = task.overrunAt = undefined
  if (task.stopping) task.lastRun = "begun"
}

export const runNow = (task: Task): void => {
  task.requested = true
  if (!task.fresh || task.phase !== "planning") return
  task.phase = "asleep"
  task.dueAt = Infinity
}

export const reschedule = (world: World, task: Task, pace: Pace): void => {
  if (task.stopping || task.phase === "over" || task.fault) return
  // If it fell due at this very instant, it may or may not have got in line by now.
  if (wantsTurn(world, task)) task.place ??= "unsure"
  timing.changePace(world, task, pace)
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

const giveWay = (world: World, task: Task): void => {
  timing.giveWayToMatch(world, task)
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
  const [succeeded, stopped] = [exit.startsWith("ok"), exit === "interrupt" && isTold(task)]
  // A run of `runFor` is nothing to the schedule, unless it succeeds as the retry that was awaited.
  const own = task.runFor === undefined || (succeeded && task.trigger === "retry")
  if (own) task.outcome = exit
  if (succeeded) {
    task.lastSuccessAt = world.now
    if (task.consecutiveFailures > 0) endSeries(task)
    task.consecutiveFailures = 0
    if (own) task.ownFailures = 0
  } else if (!(task.cutShort = stopped)) {
    task.failures++
    task.consecutiveFailures++
    if (own) task.ownFailures++
    task.phase = "failed"
  }
  for (const pending of world.calls) {
    if (pending.task !== task.id || pending.stage !== "applied") continue
    const wanted = task.runFor === undefined && pending.wanted === task.turns
    if (pending.call.op === "results" || wanted) pending.results = [...pending.results, exit]
  }
}

const report = (world: World, task: Task): void => {
  logFailure(world, task, task.lastExit!)
  task.phase = "done"
}

const endRun = (world: World, task: Task): void => {
  if (task.runFor === undefined) task.endedAt = world.now
  if (!task.stopping) return (task.runFor === undefined ? timing.beginPlanning : timing.sleepOn)(world, task)
  task.phase = "asleep"
  if (task.lastRun !== "begun" || task.missed || !hasMore(task)) return
  task.lastRun = "owed"
  task.flushesOn = true
}

/** No further last run begins after half of the deadline. */
const isTooLateToFlush = (world: World, task: Task): boolean =>
  task.flushesOn && task.lastRun === "owed" && world.now > (task.stoppedAt + task.deadline) / 2

const leaveTheRest = (_: World, task: Task): void => void (task.lastRun = undefined)

/** The schedule has ended or died, and the task is about to. */
const giveUp = (_: World, task: Task): void => void (task.phase = "over")

const stop = (world: World, task: Task): void => {
  if (!task.stopping) task.result = task.fault === "defect" ? "die" : task.outcome!
  // The group remembers a task that has ended only for the sake of its row, or of the report.
  const kept =
    rowOf(world, task.key) !== undefined || (task.fault !== undefined && addressOf(world, task) !== undefined)
  if (task.hasEnded && (!kept || (task.key !== undefined && !world.open))) dismiss(world, task)
  // An edit finds nothing left undone in a task that had ended before it.
  if (!task.stopping)
    Object.assign(task, timing.newSchedule({ kind: "duration", millis: 0 }), { match: undefined, owed: undefined })
  logDropped(world, task)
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
  if (phase === "asleep" && !task.stopping) {
    if (task.untimed) can("is timed by its options", timing.beginByOptions)
    else if (task.from !== NONE && hasKeyToItself(world, task)) can("takes over", timing.takeOver)
    else if (!task.due && task.dueAt <= world.now && (isAimed(task) || (task.requested && world.hasEdits)))
      can("finds that it is due", noticeTime, isAskedFor(task) && world.program.group?.concurrency !== undefined)
    // One that waits for a turn may find that out only when it gets it.
    else if (task.due && !task.paused && overtaken(world, task)) can("gives way to a later match", giveWay, true)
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
