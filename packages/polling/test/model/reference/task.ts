// The rules of one task: when it may run, and what it does by itself.
import type { Pace, Policy, Spec } from "../program.ts"
import { NONE } from "../trace.ts"
import { nextDelay } from "./cadence.ts"
import { endSeries, logFailure } from "./log.ts"
import { inFlight, live, type Task, type World } from "./state.ts"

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
  const { millis = 0, slow } = spec.initialDelay ?? {}
  const task: Task = {
    id,
    spec,
    policy,
    key,
    maker,
    makerRun: maker === NONE ? 0 : world.tasks[maker]!.begun,
    phase: slow === undefined ? "asleep" : "planning",
    pace: spec.pace,
    steps: 0,
    interval: spec.pace.millis,
    origin: undefined,
    plannedAt: world.now + (slow ?? 0),
    dueAt: world.now + millis,
    paused: false,
    requested: false,
    place: undefined,
    begun: 0,
    startedAt: 0,
    exitedAt: 0,
    endedAt: 0,
    exit: "",
    timedOut: false,
    runs: 0,
    failures: 0,
    consecutiveFailures: 0,
    lastExit: undefined,
    lastSuccessAt: undefined,
    inARow: 0,
    kindsLogged: [],
    loggedAt: 0,
    stopping: !world.open,
    interrupted: false,
    deadline: Infinity,
    missed: false,
    faulted: false,
    waiters: [],
    result: "interrupt"
  }
  return (world.tasks[id] = task)
}

export const wantsToRun = (world: World, task: Task): boolean =>
  task.phase === "asleep" && !task.stopping && (task.requested || (task.dueAt <= world.now && !task.paused))

/** It wants to run, and only the group's `concurrency` could hold it back. */
export const wantsTurn = (world: World, task: Task): boolean =>
  world.open &&
  wantsToRun(world, task) &&
  (task.key === undefined || !world.tasks.some((other) => other?.key === task.key && inFlight(other!)))

export const mayRun = (world: World, task: Task, fairly: boolean): boolean => {
  if (!wantsTurn(world, task)) return false
  const limit = world.program.group?.concurrency
  if (task.key === undefined || limit === undefined) return true
  const place = !fairly || task.place === "unsure" ? 0 : (task.place ?? Infinity)
  const isAhead = (other: Task) => typeof other.place === "number" && other.place < place && wantsTurn(world, other)
  return live(world).filter((other) => other.key !== undefined && (inFlight(other) || isAhead(other))).length < limit
}

export const beginRun = (world: World, task: Task): void => {
  task.phase = "working"
  task.begun++
  task.startedAt = world.now
  task.requested = task.timedOut = false
  task.place = undefined
}

export const runNow = (task: Task): void => {
  task.requested = true
  if (task.begun > 0 || task.phase !== "planning") return
  task.phase = "asleep"
  task.dueAt = Infinity
}

export const reschedule = (world: World, task: Task, pace: Pace): void => {
  if (task.stopping || task.phase === "over") return
  task.pace = pace
  task.steps = 0
  task.interval = pace.millis
  task.origin = undefined
  if (task.begun > 0 && !inFlight(task)) beginPlanning(world, task)
}

const beginPlanning = (world: World, task: Task): void => {
  task.phase = "planning"
  task.plannedAt = world.now + (task.pace.kind === "dynamic" ? (task.pace.slow ?? 0) : 0)
}

const plan = (world: World, task: Task): void => {
  const delay = task.begun === 0 ? task.spec.initialDelay!.millis : nextDelay(task)
  if (typeof delay === "number") task.dueAt = (task.begun === 0 ? world.now : task.endedAt) + delay
  task.phase = delay === "ends" ? "over" : delay === "dies" ? "breaking" : "asleep"
  if (delay !== "dies") return
  task.faulted = true
  world.errorLogs++
}

const record = (world: World, task: Task): void => {
  const exit = (task.lastExit = task.timedOut ? "timeout" : task.exit)
  task.runs++
  task.phase = "done"
  if (exit.startsWith("ok")) {
    task.consecutiveFailures = 0
    task.lastSuccessAt = world.now
    endSeries(task)
  } else if (exit !== "interrupt" || !task.stopping) {
    task.failures++
    task.consecutiveFailures++
    task.phase = "failed"
  }
  for (const pending of world.calls) {
    if (pending.call.op === "results" && pending.task === task.id && pending.stage === "applied") {
      pending.results = [...pending.results, exit]
    }
  }
}

const report = (world: World, task: Task): void => {
  logFailure(world, task, task.lastExit!)
  task.phase = "done"
}

const endRun = (world: World, task: Task): void => {
  task.endedAt = world.now
  beginPlanning(world, task)
}

/** The schedule has ended or died, and the task is about to. */
const giveUp = (_: World, task: Task): void => {
  task.phase = "over"
  task.steps = Infinity
}

const stop = (_: World, task: Task): void => {
  if (!task.stopping) task.result = task.steps === Infinity ? "die" : task.lastExit!
  task.phase = "stopped"
}

const timeOut = (_: World, task: Task): void => void (task.timedOut = true)

/** The oldest waiter reports a missed deadline, and with nobody there the log does. */
const missDeadline = (world: World, task: Task): void => {
  task.missed = task.interrupted = true
  const waiter = task.waiters.map((id) => world.calls.find((c) => c.id === id)).find((c) => c?.stage === "applied")
  if (waiter === undefined) world.lateLogs++
  else waiter.owes = [...waiter.owes, task.id]
}

export const timeoutAt = (task: Task): number =>
  task.timedOut || task.interrupted ? Infinity : task.startedAt + (task.spec.timeout ?? Infinity)

export const taskMoves = (world: World, task: Task, moves: Array<Move>): void => {
  const { id, phase } = task
  const can = (name: string, rule: (world: World, task: Task) => void, optional = false) =>
    moves.push({ name: `task ${id} ${name}`, optional, apply: (next) => rule(next, next.tasks[id]!) })

  if (phase === "worked") can("counts its run", record)
  else if (phase === "failed" && (task.spec.onFailure === undefined || task.interrupted)) can("logs", report)
  else if (phase === "done") can("ends its run", endRun)
  else if (phase === "over" || (task.stopping && !inFlight(task))) can("stops", stop)
  else if (phase === "breaking") can("gives up", giveUp)
  else if (phase === "planning" && task.plannedAt <= world.now) can("plans its next run", plan)

  // Work that ends at the very instant of its timeout may count as either.
  const justEnded = (phase === "worked" || phase === "finalizing") && task.exitedAt === world.now
  if ((phase === "working" || justEnded) && timeoutAt(task) <= world.now) can("times out", timeOut, justEnded)
  if (task.deadline <= world.now && !task.missed) can("misses its deadline", missDeadline)
}
