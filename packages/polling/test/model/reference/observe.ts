// Which events the model allows, and what follows from each.
import { type Event, NONE, type Rest, type Status } from "../trace.ts"
import { callMoves, mayEndInterrupted, members, needsEntry, outcomeOf } from "./calls.ts"
import { objectionToReport, objectionToSilence } from "./health.ts"
import { excuse } from "./missed.ts"
import { rowOf, updateRow } from "./rows.ts"
import { isAskedFor, isOvertaken, nextRun } from "./timing.ts"
import { logFailure, mayBeThinned } from "./log.ts"
import { inFlight, isTold, live, type Task, type World } from "./state.ts"
import { beginRun, cutOffAt, mayRun, type Move, placeOf, taskMoves, wantsTurn, watchedUntil } from "./task.ts"
import { listen, listenerWakesAt, mayListen, pulled } from "./wakeOn.ts"

export const movesOf = (world: World, lingering: boolean): Array<Move> => {
  const moves: Array<Move> = []
  for (const task of world.tasks) if (task !== undefined && task.phase !== "stopped") taskMoves(world, task, moves)
  for (const pending of world.calls) callMoves(world, pending, lingering, moves)
  return moves
}

/** Why the event cannot happen in this world, or nothing if it can. `moves` are those of `movesOf`. */
export const objection = (world: World, event: Event, moves: ReadonlyArray<Move>): string | undefined => {
  switch (event.is) {
    case "call":
      return event.closing && world.open ? "nothing has closed the scope" : undefined
    case "interrupt":
    case "pulled":
      return undefined
    case "rest":
      return objectionToRest(world, event, moves)
    case "time": {
      const overslept = live(world).find((task) => Math.min(wakesAt(world, task), listenerWakesAt(task)) < event.now)
      return event.leap || overslept === undefined ? undefined : `task ${overslept.id} should have woken before`
    }
    case "entry": {
      const pending = world.calls.find(({ id }) => id === event.id)!
      return pending.slots[0] === event.slot && needsEntry(world, pending) ? undefined : "the key needs no entry"
    }
    case "return": {
      const pending = world.calls.find(({ id }) => id === event.id)!
      const outcome = outcomeOf(world, pending)
      if (outcome === event.outcome || (pending.call.op === "runFor" && pending.results.includes(event.outcome)))
        return undefined
      if (event.outcome === "interrupt" && mayEndInterrupted(world, pending)) return undefined
      return outcome === undefined ? "the call should still be waiting" : `the call should give ${outcome}`
    }
  }
  const task = world.tasks[event.task]
  if (task === undefined) return "there is no such task"
  switch (event.is) {
    case "run":
      // A Stream takes any number of steps to start, so this holds only where its fiber is not preempted.
      if (task.begun === 0 && !task.stopping && !world.program.maxOps && task.listener?.pause === 0) {
        if (task.listener.stage === "waiting") return "the Stream should have been started first"
      }
      if (!mayRun(world, task, true)) return "no run may begin now"
      if (isOvertaken(world, task)) return "the run should be for a later match"
      return nextRun(world, task).at === event.scheduledAt
        ? undefined
        : `the run should be for ${nextRun(world, task).at}`
    case "listen":
      return mayListen(world, task) ? undefined : "the Stream should not be started now"
    case "finalized":
      return task.phase === "finalizing" ? undefined : "the run's scope should not close now"
    case "onFailure":
      return task.phase === "failed" && !task.interrupted ? undefined : "there is no failure to report"
    case "exit": {
      if (world.leftBehind.includes(`${task.id}.${event.work}`)) return undefined
      if (task.phase !== "working" && task.phase !== "handling") return "there is no work in flight"
      const cut = isCut(task) || (event.cut === "signal" && isTold(task))
      return event.cut === undefined || cut ? undefined : "nothing should have interrupted the work"
    }
  }
}

const isCut = (task: Task): boolean => task.interrupted || (task.timedOut && task.phase === "working")

/** The next time at which the task has something to do by itself. */
const wakesAt = (world: World, task: Task): number => {
  if (task.phase === "planning") return Math.min(task.plannedAt, cutOffAt(task))
  if (task.phase === "asleep" && !task.stopping) {
    return task.dueAt > world.now && !task.paused && !isAskedFor(task) ? task.dueAt : Infinity
  }
  const watched = task.phase === "working" || task.phase === "finalizing"
  const limit = watched ? watchedUntil(task) : task.phase === "handling" ? cutOffAt(task) : Infinity
  return Math.min(limit, task.missed ? Infinity : task.deadline)
}

const statusOf = (world: World, task: Task): Status => {
  const state = task.stopping ? "stopping" : inFlight(task) ? "running" : task.paused ? "paused" : "sleeping"
  const timed = task.phase === "asleep" && state === "sleeping" && task.dueAt > world.now && task.dueAt !== Infinity
  return {
    state: task.phase === "stopped" ? "stopped" : state,
    runs: task.runs,
    failures: task.failures,
    consecutiveFailures: task.consecutiveFailures,
    lastExit: task.lastExit,
    lastSuccessAt: task.lastSuccessAt,
    nextRunAt: timed ? task.dueAt : undefined
  }
}

const FIELDS = ["state", "runs", "failures", "consecutiveFailures", "lastExit", "lastSuccessAt", "nextRunAt"] as const

const objectionToRest = (world: World, rest: Rest, moves: ReadonlyArray<Move>): string | undefined => {
  const overdue = moves.find((move) => !move.optional)
  if (overdue !== undefined) return `still to come: ${overdue.name}`
  const silence = objectionToSilence(world, rest)
  if (silence !== undefined) return silence
  for (const pending of world.calls) {
    if (needsEntry(world, pending)) return `call ${pending.id} should have asked for an entry`
    const waiting = pending.call.op === "close" ? rest.lingering : false
    const cut = pending.interrupted && pending.call.op !== "close"
    if (cut || (!waiting && outcomeOf(world, pending) !== undefined)) return `call ${pending.id} should have returned`
  }
  for (const task of world.tasks) {
    if (task === undefined) continue
    const { id } = task
    if (mayRun(world, task, false)) return `a lost wake-up: task ${id} should be running`
    if (task.phase === "failed") return `task ${id} should have called onFailure`
    const cutOff = world.leftBehind.includes(`${id}.${task.works}`)
    const exposed = rest.exposed[id]
    if (exposed !== undefined && (cutOff || isCut(task) || (exposed === "abandonable" && isTold(task)))) {
      return `the work of task ${id} should have been interrupted`
    }
    if (!cutOff && rest.told[id] === !isTold(task))
      return `the checker of task ${id} should say ${isTold(task) ? "stop" : "running"}`
    const aborted = cutOff || isTold(task) || (task.timedOut && task.phase === "working")
    if (rest.aborted[id] === !aborted) return `the signal of task ${id} should ${aborted ? "" : "not "}have aborted`
    const over = task.stopping || task.phase === "stopped"
    if (over && rest.streams[id] === "listening") return `the Stream of task ${id} should have been interrupted`
    if (!over && mayListen(world, task)) return `the Stream of task ${id} should have been started`
    if (!over && task.listener?.stage === "listening" && rest.streams[id] !== "listening") {
      return `the Stream of task ${id} should be listening`
    }
    const status = rest.statuses[id]
    if (status === undefined) continue
    const expected = statusOf(world, task)
    for (const field of FIELDS) {
      // A requested run that is held back has no known time, and the sleep that it will cut short may still show.
      if (field === "nextRunAt" && isAskedFor(task) && status.nextRunAt === undefined) continue
      if (status[field] !== expected[field]) return `${field} of task ${id} should be ${expected[field]}`
    }
  }
  const keys = members(world)
    .map(({ key }) => key)
    .join()
  if (rest.keys !== keys) return `the keys should be [${keys}]`
  if (mayBeThinned(world) ? rest.errorLogs > world.errorLogs : rest.errorLogs !== world.errorLogs)
    return `there should be ${world.errorLogs} error logs`
  if (rest.lateLogs !== world.lateLogs) return `the log should have named ${world.lateLogs} late tasks`
  if (rest.warnings !== world.warnings) return `there should be ${world.warnings} warnings of a failed Stream`
  // The log names only the first ten in a row of the matches that are given up.
  if (rest.lost !== world.lost.join() && world.lost.length <= 10 && !world.lossesAreOpen && !mayBeThinned(world))
    return `the log should have named as lost [${world.lost}]`
  const report = objectionToReport(world, rest)
  if (report !== undefined) return report
  if (world.calls.length > 0 || live(world).length > 0 || rest.streams.includes("releasing")) return undefined
  if (world.leftBehind.length > 0) return undefined
  if (!world.lossesAreOpen && (rest.missed < world.leastMissed || rest.missed > world.mostMissed)) {
    return `the counter should have ${world.leastMissed} to ${world.mostMissed} missed matches`
  }
  if (rest.timers > 0 || rest.fibers > 0) return "every task has stopped, so no timer or fiber should be left"
  const { group, linger } = world.program
  const kept =
    group ||
    linger !== undefined ||
    world.tasks.some((task) => task?.fault && task.spec.named && !world.dismissed.includes(task.id))
  return rest.ownerHasFinalizers && !kept ? "no finalizer should be left" : undefined
}

/** Changes the world by an event that it has no objection to. */
export const observe = (world: World, event: Event): void => {
  switch (event.is) {
    case "time":
      for (const task of live(world)) excuse(world, task, event.now)
      world.now = event.now
      return
    case "rest":
      world.rests++
      for (const task of live(world)) {
        if (task.phase === "working" && event.told[task.id]) task.cutShort = true
        if (task.phase === "planning" || !(world.open || task.stopping)) continue
        if (task.dueAt <= world.now && !task.requested && task.reruns.length === 0) task.due = true
        task.place = wantsTurn(world, task) ? (placeOf(world, task) ?? world.rests) : undefined
      }
      return
    case "call": {
      const { call, closing, id, scheduledAt, task, uninterruptible } = event
      // A finalizer runs on for an `onFailure` that was cut off as it closed the scope.
      const closer = world.calls.find((other) => other.call.op === "close" && other.inside === event.inside)
      const inside = uninterruptible && closer === undefined ? NONE : event.inside
      const slots = call.op === "reconcile" ? [...new Set(call.slots)] : []
      world.calls.push({
        id,
        call,
        inside,
        closing,
        uninterruptible,
        scheduledAt,
        task,
        stage: "called",
        interrupted: false,
        slots,
        awaited: [],
        owes: [],
        results: [],
        wanted: 0
      })
      return
    }
    case "entry": {
      const pending = world.calls.find(({ id }) => id === event.id)!
      const { seen } = (pending.call.op === "reconcileBy" && event.task !== NONE && rowOf(world, event.slot)) || {}
      if (seen !== undefined) updateRow(world, event.slot, { used: seen })
      return void Object.assign(pending, { stage: "adding", task: event.task })
    }
    case "interrupt":
      world.calls.find(({ id }) => id === event.id)!.interrupted = true
      return
    case "return":
      world.calls = world.calls.filter(({ id }) => id !== event.id)
      return
  }
  const task = world.tasks[event.task]!
  if (event.is === "run") beginRun(world, task)
  else if (event.is === "listen") listen(world, task)
  else if (event.is === "pulled") pulled(task, event.what)
  else if (event.is === "finalized") task.phase = "worked"
  else if (event.is !== "exit")
    Object.assign(task, { phase: "handling", works: task.works + 1, workBeganAt: world.now })
  else if (world.leftBehind.includes(`${task.id}.${event.work}`)) {
    world.leftBehind = world.leftBehind.filter((other) => other !== `${task.id}.${event.work}`)
  } else if (task.phase === "handling") {
    const fine = event.outcome.startsWith("ok") || (event.outcome === "interrupt" && isTold(task))
    if (!fine) logFailure(world, task, task.lastExit!, event.outcome)
    task.phase = "done"
  } else {
    task.exit = event.outcome
    task.exitHasInterrupt = event.hasInterrupt
    task.exitedAt = world.now
    task.phase = event.finalizer ? "finalizing" : "worked"
  }
}
