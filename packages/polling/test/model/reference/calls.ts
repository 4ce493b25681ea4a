// The rules of the calls. Each takes effect at some point between when it is made and when it returns.
import type { Policy, Spec } from "../program.ts"
import { NONE, type Outcome } from "../trace.ts"
import { dropReruns } from "./log.ts"
import { isCounted } from "./missed.ts"
import { compareRows, forgetRows, refuseRow, rowOf, updateRow } from "./rows.ts"
import { dismiss, DUE, inFlight, live, type Pending, type Task, type World } from "./state.ts"
import { create, mayRunAgain, type Move, rerunGoing, reschedule, runNow, wantsToRun, wantsTurn } from "./task.ts"
import { beginByOptions, changeSchedule, isAskedFor, setPaused, takeCounts } from "./timing.ts"

/** The tasks that a call is made from: the one whose work calls, the one whose run made that one, and so on. */
const around = (world: World, pending: Pending): Array<Task> => {
  const tasks: Array<Task> = []
  for (let task = world.tasks[pending.inside]; task !== undefined;) {
    tasks.push(task)
    const maker = world.tasks[task.maker]
    task = maker !== undefined && inFlight(maker) && maker.begun === task.makerRun ? maker : undefined
  }
  return tasks
}

const waits = ({ kind }: Policy, op: string): boolean =>
  op !== "add" && op !== "edit" && kind !== "signal" && (kind !== "trackWithin" || op !== "close")

/** The stop signal. Only the first sets a deadline, and a call never waits for a task that it is made from. */
const signal = (world: World, pending: Pending, tasks: ReadonlyArray<Task>, op: string = pending.call.op): void => {
  const own = around(world, pending)
  for (const task of tasks) {
    const { policy } = task
    const awaited = waits(policy, op) && !own.includes(task)
    if (awaited) pending.awaited = [...pending.awaited, task.id]
    if (task.fault === "failure" || (task.fault && op !== "cancel")) dismiss(world, task)
    if (task.phase === "stopped") continue
    if (!task.stopping) task.stoppedAt = world.now
    if (task.heir === NONE && !task.stopping) dropReruns(world, task, rerunGoing(world, task))
    if (!task.stopping && "deadline" in policy) {
      const flushes = policy.kind === "flushWithin" && op !== "edit" && task.phase !== "over" && !task.fault
      if (flushes) task.lastRun = "owed"
      // While its schedule was being asked it held nobody back, so another last run may get to a free turn first.
      if (flushes && task.phase === "planning") Object.assign(task, { phase: "asleep", place: task.place && "unsure" })
      if (flushes || inFlight(task)) task.deadline = world.now + policy.deadline
    }
    task.stopping = true
    if (policy.kind === "interrupt" && !own.includes(task)) task.interrupted = true
    if (awaited && !task.missed) task.waiters = [...task.waiters, pending.id]
  }
}

const newest = (world: World): Array<Task> =>
  world.newest.map((id) => world.tasks[id]!).filter((task) => task.phase !== "stopped")

export const members = (world: World): Array<Task> => newest(world).filter((task) => !task.stopping)

const isMember = (world: World, key: number): boolean => members(world).some((task) => task.key === key)

/** Replaced tasks count too, while their last run goes on. */
const tasksOf = (world: World, keys: ReadonlyArray<number | undefined>): Array<Task> =>
  live(world).filter(({ key }) => keys.includes(key))

/** The group remembers a task that has ended by itself until its key is used again or removed. */
const forgetFaults = (world: World, isGone: (key: number) => boolean): void => {
  for (const task of world.tasks) if (task?.hasEnded && task.key !== undefined && isGone(task.key)) dismiss(world, task)
}

/** The counts, the pause and all that is due pass to the new task at once. It runs when the old one has ended. */
const edit = (world: World, task: Task, old: Task): void => {
  const { pace } = task
  takeCounts(task, old)
  for (const field of [...DUE, "paused", "requested", "woken"] as const) Object.assign(task, { [field]: old[field] })
  task.from = old.from === NONE ? old.id : old.from
  if (old.place !== undefined || wantsTurn(world, old)) task.place = "unsure"
  if (isCounted(world, old) !== isCounted(world, task)) world.lossesAreOpen = true
  if (old.phase !== "stopped") old.heir = task.id
  // A schedule that had ended starts over, and does not hear of the run at which it did.
  if (old.hasEnded && old.fault !== "defect")
    Object.assign(task, { outcome: undefined, ownFailures: 0, next: undefined, retry: undefined })
  if (old.phase === "stopped") Object.assign(task, { pace: { kind: "duration", millis: 0 }, owed: undefined })
  changeSchedule(world, task, pace)
}

const removeOthers = (world: World, pending: Pending, isWanted: (key: number) => boolean): void => {
  const ended = world.tasks.flatMap((task) => (task?.hasEnded && !world.dismissed.includes(task.id) ? [task.key] : []))
  const isKnown = (key: number) =>
    isMember(world, key) || ended.includes(key) || rowOf(world, key)?.unusable !== undefined
  forgetRows(world, (key) => !isWanted(key) && isKnown(key))
  forgetFaults(world, (key) => !isWanted(key))
  const gone = members(world).flatMap(({ key }) => (isWanted(key!) ? [] : [key]))
  signal(world, pending, tasksOf(world, gone))
}

/** What a task that has ended, or a closing scope, answers is left open. */
const runFor = (world: World, pending: Pending, key: number): void => {
  const byKey = world.newest.find((id) => world.tasks[id]!.key === key) ?? NONE
  const task = world.tasks[world.program.group?.named ? byKey : pending.task]
  const known = task !== undefined && !task.stopping
  pending.results = !world.open || task?.hasEnded ? ["ok", "fail"] : [known ? "ok" : "fail"]
  if (known && task.phase !== "stopped")
    task.reruns = [...task.reruns, { at: pending.scheduledAt!, inPause: task.paused }]
}

/** A key that is replaced keeps its place among the keys. */
const add = (world: World, pending: Pending, key: number, spec: Spec): void => {
  const task = create(world, pending.task, spec, world.program.group!.policy, key, pending.inside)
  const { id } = task
  if (!world.open) return
  const before = world.tasks[task.replaces]
  const goesOn = before !== undefined && (before.hasEnded ? !world.dismissed.includes(before.id) : !before.stopping)
  if (pending.call.op === "reconcileBy" && goesOn) edit(world, task, before)
  else if (world.hasEdits || world.program.group!.named || spec.ranAgo !== undefined) task.untimed = true
  else beginByOptions(world, task)
  if (pending.call.op !== "reconcileBy") forgetRows(world, (other) => other === key)
  forgetFaults(world, (other) => other === key)
  for (const hung of tasksOf(world, [key])) {
    if (hung.unwatched) Object.assign(hung, { unwatched: false, overrunAt: world.now + 1000 })
  }
  const old = newest(world).find((task) => task.key === key)
  world.newest =
    old?.stopping === false
      ? world.newest.map((other) => (other === old.id ? id : other))
      : [...world.newest.filter((other) => world.tasks[other]!.key !== key), id]
  if (old !== undefined) signal(world, pending, [old], task.from === NONE ? "add" : "edit")
}

const giveUpOnRun = (_: World, pending: Pending): void => {
  pending.results = ["interrupt"]
  pending.wanted = 0
}

const takeEffect = (world: World, pending: Pending): void => {
  const { call } = pending
  const task = world.tasks[pending.task]!
  pending.stage = "applied"
  switch (call.op) {
    case "make":
      create(world, pending.task, call.spec, call.policy, undefined, pending.inside)
      if (!world.open) return
      if (call.spec.ranAgo === undefined) return beginByOptions(world, world.tasks[pending.task]!)
      return void (world.tasks[pending.task]!.untimed = true)
    case "add":
      return add(world, pending, call.slot, call.spec)
    case "remove":
      forgetRows(world, (key) => key === call.slot)
      forgetFaults(world, (key) => key === call.slot)
      return signal(world, pending, tasksOf(world, [call.slot]))
    case "reconcile":
      return removeOthers(world, pending, (key) => call.slots.includes(key))
    case "reconcileBy":
      return removeOthers(world, pending, (key) => rowOf(world, key) !== undefined)
    case "runFor":
      return runFor(world, pending, call.slot)
    case "cancel":
      // The task of a row comes back with the next list that has the row.
      if (world.open && !task.stopping && !task.hasEnded) forgetRows(world, (key) => key === task.key)
      return signal(world, pending, [task])
    case "close":
      if (world.open) pending.stage = "closing"
      // No task may begin a run until it is signalled. One that finds this out gives up its place in line.
      for (const other of live(world)) if (world.open && !other.stopping) other.place = "unsure"
      world.open = false
      return
    case "runAndWait":
      if (!mayRunAgain(world, task)) return giveUpOnRun(world, pending)
      if (around(world, pending).includes(task)) return void (pending.results = ["die"])
      pending.wanted = task.turns + 1
      return runNow(task)
  }
  if (task.phase === "stopped") {
    // The pause is the key's, which an edit passes on. Worlds share a stopped task, so this one gets its own.
    if (call.op === "pause" || call.op === "resume") world.tasks[task.id] = { ...task, paused: call.op === "pause" }
    return
  }
  if (call.op === "runNow") runNow(task)
  if (call.op === "pause" || call.op === "resume") setPaused(world, task, call.op === "pause")
  if (call.op === "reschedule") reschedule(world, task, call.pace)
  if (call.op === "pause" && task.place !== undefined) task.place = "unsure"
}

const flushes = (task: Task): boolean => task.policy.kind === "flushWithin"

const groupFlushes = ({ program }: World): boolean => program.group?.policy.kind === "flushWithin"

const signalAll = (world: World, pending: Pending): void => {
  forgetFaults(world, () => true)
  const tasks = live(world).filter((task) => pending.stage === "closing" || flushes(task))
  pending.stage = "applied"
  signal(world, pending, tasks)
}

/** Where the youngest task does not flush, those that do are signalled later. */
const signalOthers = (world: World, pending: Pending): void => {
  pending.stage = "flushing"
  if (!groupFlushes(world)) forgetFaults(world, () => true)
  signal(
    world,
    pending,
    live(world).filter((task) => !flushes(task))
  )
}

const isWaiting = (world: World, { awaited }: Pending): boolean =>
  awaited.some((id) => world.tasks[id]!.phase !== "stopped" && !world.tasks[id]!.missed)

const stopIdle = (world: World, pending: Pending): void => signal(world, pending, [world.tasks[pending.task]!], "add")

const endResults = (_: World, pending: Pending): void => void (pending.stage = "cut short")

const skipKey = (_: World, pending: Pending): void => void (pending.slots = pending.slots.slice(1))

const addKey = (world: World, pending: Pending): void => {
  const { call, id, slots, task } = pending
  const key = slots[0]!
  if (task === NONE && "rows" in call) refuseRow(world, key, call.rows.find(({ slot }) => slot === key)!.bad!)
  else if ("spec" in call) add(world, pending, key, call.spec)
  if (task !== NONE && rowOf(world, key)?.by === id) updateRow(world, key, { unusable: undefined })
  skipKey(world, pending)
  pending.stage = call.op === "reconcileBy" ? "editing" : "called"
}

const compare = (world: World, pending: Pending): void => {
  if (pending.call.op === "reconcileBy") pending.slots = compareRows(world, pending, pending.call.rows)
  pending.stage = "editing"
}

/** The next key needs an entry: it has no task, or its row has changed and no later call has brought another. */
export const needsEntry = (world: World, { call, id, slots: [key], stage }: Pending): boolean =>
  key !== undefined &&
  (call.op === "reconcileBy"
    ? stage === "editing" && rowOf(world, key)?.by === id
    : stage === "called" && !isMember(world, key))

/** An interrupted caller stops waiting, and what it was about to report goes to the log. */
const withdraw = (world: World, pending: Pending): void => {
  pending.stage = "withdrawn"
  world.lateLogs += pending.owes.length
  pending.owes = []
}

const mayBeInterrupted = (world: World, { call, inside, interrupted }: Pending): boolean => {
  const caller = world.tasks[inside]
  // A timeout interrupts the run, and not the `onFailure` that hears of it.
  const cut = caller !== undefined && (caller.interrupted || (caller.timedOut && caller.phase !== "handling"))
  return call.op !== "close" && (interrupted || cut)
}

/** `lingering`: another finalizer is holding the close up, and the tasks' own may or may not have had their turn. */
export const callMoves = (world: World, pending: Pending, lingering: boolean, moves: Array<Move>): void => {
  const { call, id, slots, stage } = pending
  const can = (name: string, rule: (world: World, pending: Pending) => void, optional = false) =>
    moves.push({
      name: `call ${id} ${name}`,
      optional,
      apply: (next) =>
        rule(
          next,
          next.calls.find((other) => other.id === id)!
        )
    })

  // A handle can be in use a few steps before the call that made it has returned.
  if (!("spec" in call) && pending.task !== NONE && world.tasks[pending.task] === undefined) return
  if (stage === "closing" && (groupFlushes(world) || live(world).some(flushes))) {
    can("signals those that do not flush", signalOthers, lingering)
  }
  if (stage === "closing") can("signals every task", signalAll, lingering)
  else if (stage === "flushing") can("signals the rest", signalAll, lingering || isWaiting(world, pending))
  else if (stage === "adding") can("adds a key", addKey)
  else if (stage === "called" && call.op === "reconcileBy") can("compares its rows", compare)
  else if ((stage === "called" || stage === "editing") && slots[0] !== undefined) {
    if (!needsEntry(world, pending)) can("leaves a key as it is", skipKey)
  } else if (stage === "called" && call.op === "awaitIdle") {
    const task = world.tasks[pending.task]!
    const asleep = task.phase === "asleep" && !task.stopping && !isAskedFor(task)
    if (task.phase === "stopped" || pending.inside !== NONE) can("sees the task idle", takeEffect)
    // In a closing scope no run can begin. Nothing tells a task of that, so an earlier wait may last until the signal.
    else if (!world.open && task.phase === "asleep" && !task.stopping) {
      can("sees the task idle", takeEffect, !pending.closing)
    }
    // At the instant when a sleep ends, the task may still be found asleep. A backlog is no sleep.
    else if (
      asleep &&
      !((typeof task.place === "number" || task.next?.kind === "backlog") && wantsToRun(world, task))
    ) {
      can("sees the task idle", takeEffect, wantsToRun(world, task))
    }
  } else if (stage === "called" || stage === "editing") can("takes effect", takeEffect)
  else if (stage === "applied" && pending.awaited.length > 0 && mayBeInterrupted(world, pending)) {
    can("stops waiting", withdraw)
  } else if (call.op === "runAndWait") {
    const task = world.tasks[pending.task]!
    const unnoticed = !task.stopping && task.phase !== "stopped"
    if (task.turns < pending.wanted && !mayRunAgain(world, task)) can("gives up on its run", giveUpOnRun, unnoticed)
  } else if (stage === "applied" && pending.uninterruptible && !world.open) {
    const task = world.tasks[pending.task]
    if (task === undefined || task.phase === "stopped" || inFlight(task)) return
    if (call.op === "results" && task.lastRun !== "owed") can("ends its results", endResults, !pending.closing)
    if ((call.op === "await" || call.op === "join") && !task.stopping && task.phase !== "over" && !task.fault) {
      can("stops the idle task", stopIdle, !pending.closing)
    }
  }
}

/** What the call would return now, or nothing while it has to wait. */
export const outcomeOf = (world: World, pending: Pending): Outcome | undefined => {
  const { call } = pending
  if (pending.stage === "cut short") return `ok:${pending.results}`
  if (pending.stage !== "applied") return undefined
  const task = world.tasks[pending.task]!
  switch (call.op) {
    case "make":
    case "add": {
      if (task.untimed && !task.stopping) return undefined
      // The first run has begun, unless it has to wait for a delay, a turn or the key's last task.
      const limited = call.op === "add" && world.program.group?.concurrency !== undefined
      const delayed = call.spec.initialDelay !== undefined || call.spec.ranAgo !== undefined
      // A run that another caller has asked for is none of this call's concern.
      if (!task.stopping && task.dueAt > world.now) return "ok"
      return task.begun === 0 && !delayed && !limited && wantsTurn(world, task) ? undefined : "ok"
    }
    case "await":
      return task.phase === "stopped" ? "ok" : undefined
    case "join":
      return task.phase === "stopped" ? task.result : undefined
    case "runAndWait":
    case "runFor":
      return pending.results[0]
    case "results":
      return task.phase === "stopped" ? `ok:${pending.results}` : undefined
  }
  if (isWaiting(world, pending)) return undefined
  const awaited = pending.awaited.map((id) => world.tasks[id]!)
  const late = awaited.filter(({ id, missed }) => missed && (call.op !== "close" || pending.owes.includes(id)))
  if (late.length === 0) return "ok"
  return `${call.op === "close" ? "die" : "fail"}:late ${late.map(({ key }) => `${key ?? "task"}`).sort()}`
}

/** A missed deadline is never lost: a caller that was to report one has logged it before it ends interrupted. */
export const mayEndInterrupted = (world: World, pending: Pending): boolean =>
  mayBeInterrupted(world, pending) &&
  pending.owes.length === 0 &&
  (pending.call.op !== "reconcileBy" || pending.slots.length === 0)
