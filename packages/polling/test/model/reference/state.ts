// The state of the reference model. It is plain data, so that the search can copy it and compare it.
import { type Call, hasEdits, type Pace, type Policy, type Program, type Spec } from "../program.ts"
import type { Outcome } from "../trace.ts"

/**
 * ```text
 * asleep ─► working ─► finalizing ─► worked ─► failed ─► handling ─► done ─► planning ─► asleep, or over ─► stopped
 *           └────────────────────── a run is in flight ───────────────────┘
 * ```
 */
export type Phase =
  | "asleep"
  | "working"
  | "finalizing"
  | "worked"
  | "failed"
  | "handling"
  | "done"
  | "planning"
  | "breaking"
  | "over"
  | "stopped"

/** The reader of a `wakeOn` Stream. */
export interface Listener {
  readonly stage: "waiting" | "listening" | "failed" | "ended"
  /** When the Stream was started, or is to be, and the pause before that. */
  readonly since: number
  readonly pause: number
  /** The elements that are on their way to the task. */
  readonly unheard: number
  readonly catchUpAt: number
}

export type Rule = (world: World, task: Task) => void

/** A run: what has called for it, its `scheduledAt`, and whether it was begun during a pause. A push is a request here. */
export interface Run {
  readonly by: "schedule" | "request" | "rerun"
  readonly at: number
  readonly isMatch: boolean
  readonly inPause: boolean
}

/** The schedule's next run. After a run that was cut short, none is planned but the one that is `owed`. */
export interface Plan {
  readonly kind: "delay" | "match" | "backlog" | "owed"
  readonly at: number
  /** One of Effect's Schedules has given the wait. */
  readonly mayBeBackoff?: boolean
}

/** What is due. An edit hands all of it to the key's next task. */
export interface Due {
  pace: Pace
  /** How the schedule's last finished run ended and when, and its failures in a row. */
  outcome: Outcome | undefined
  endedAt: number
  ownFailures: number
  /** There is no such run. `endedAt` is then the end of the `initialDelay`, or `NaN` until that is known. */
  fresh: boolean
  /** One of the schedule's runs is in flight. */
  busy: boolean
  /** Nothing until the schedule has been asked. */
  next: Plan | undefined
  /** Some schedule has said what follows the last run, though `next` may have been cleared since. */
  wasAnswered: boolean
  retry: "awaited" | "given up" | undefined
  /** No match up to this time is still to run. */
  settled: number | undefined
  /** The match that it is working on, through retries and a backlog. */
  match: number | undefined
  /** A run that a stop has `cut` short, or a match that was due when its cron was changed. */
  owed: (Run & { readonly cut: boolean }) | undefined
  /** The latest time that the schedule has run for. */
  latestRun: number
  /** What `runFor` has asked for. Each stays until it is done. */
  reruns: ReadonlyArray<{ readonly at: number; readonly inPause: boolean }>
  /** A rerun has waited through the schedule's last run. */
  rerunIsNext: boolean
}

export const nothingDue = (pace: Pace): Due => ({
  pace,
  outcome: undefined,
  endedAt: NaN,
  ownFailures: 0,
  fresh: true,
  busy: false,
  next: undefined,
  wasAnswered: false,
  retry: undefined,
  settled: undefined,
  match: undefined,
  owed: undefined,
  latestRun: -Infinity,
  reruns: [],
  rerunIsNext: false
})

// The cast is safe: these are the keys of a literal.
export const DUE = Object.keys(nothingDue({ kind: "duration", millis: 0 })) as Array<keyof Due>

export interface Task extends Due {
  readonly id: number
  readonly spec: Spec
  readonly policy: Policy
  /** Its key, if it is in the group. */
  readonly key: number | undefined
  /** The task whose run made this one, and which of its runs that was. */
  readonly maker: number
  readonly makerRun: number
  /** The task that it has replaced under its key. */
  readonly replaces: number
  phase: Phase

  /** What the schedule itself remembers: its steps so far, and its current interval. */
  steps: number
  interval: number
  /** When the interval that is being computed will be known, and when the next run is due. */
  plannedAt: number
  dueAt: number
  /** It has noticed that `dueAt` has come. That matters only beside a run that was asked for. */
  due: boolean
  /** A group shows a task a few steps before its options have timed it. */
  untimed: boolean
  /** After an edit: the task whose end it waits for, and for that one the task that has what is due. */
  from: number
  heir: number
  readonly lastRunAt: number | undefined
  paused: boolean
  requested: boolean
  listener: Listener | undefined
  woken: boolean
  /** The rest at which it was first seen waiting for a turn. A pause meanwhile may or may not cost it its place. */
  place: number | "unsure" | undefined

  begun: number
  /** Its runs and calls of `onFailure` so far, and when the newest of them began. */
  works: number
  workBeganAt: number
  exitedAt: number
  /** Its runs other than reruns. */
  turns: number
  /** The newest run, and whether the stop has interrupted it or it has succeeded after hearing of the stop. */
  run: Run
  cutShort: boolean
  exit: Outcome
  exitHasInterrupt: boolean
  timedOut: boolean
  /** Once the run has passed its timeout: when it is logged as still going. */
  overrunAt: number | undefined
  /** It had been interrupted by then, and held up no other task. */
  unwatched: boolean

  runs: number
  failures: number
  consecutiveFailures: number
  lastExit: Outcome | undefined
  lastSuccessAt: number | undefined
  /** The failures since the last success that `onFailure` has not taken, their kinds, and the time of the last line. */
  inARow: number
  kindsLogged: ReadonlyArray<Outcome>
  loggedAt: number

  stopping: boolean
  /** The last run of `flushWithin`. */
  lastRun: "owed" | "begun" | undefined
  /** When it was told to stop, and whether the last run that it owes follows another. */
  stoppedAt: number
  flushesOn: boolean
  interrupted: boolean
  deadline: number
  missed: boolean
  /** Its schedule has ended it, and the fault if that was not on a success. */
  hasEnded: boolean
  fault: "defect" | "failure" | undefined
  /** The calls that wait under its deadline, oldest first. */
  waiters: ReadonlyArray<number>
  /** What `join` gives. */
  result: Outcome
}

/** A call that has been made and has not returned. */
export interface Pending {
  readonly id: number
  readonly call: Call
  inside: number
  /** It was made when the scope had begun to close. */
  readonly closing: boolean
  /** The caller may be a finalizer, which must not wait for the task's own. */
  readonly uninterruptible: boolean
  readonly scheduledAt: number | undefined
  task: number
  /**
   * `closing` is a close that has not yet signalled, `flushing` one that has left out the tasks that flush, and `adding` a
   * `reconcile` or `reconcileBy` that holds an entry. The latter is `editing` once it has compared its rows.
   */
  stage: "called" | "closing" | "flushing" | "editing" | "adding" | "applied" | "withdrawn" | "cut short"
  interrupted: boolean
  /** The keys that `reconcile` has yet to look at. */
  slots: ReadonlyArray<number>
  awaited: ReadonlyArray<number>
  /** The missed deadlines that this call is to report. */
  owes: ReadonlyArray<number>
  /** The outcomes that `results` has seen, or the one that `runAndWait` gives. */
  results: ReadonlyArray<Outcome>
  /** The number of the run that `runAndWait` waits for. */
  wanted: number
}

/** The last row that was seen for a key, the call that brought it, and the row that the key's task is made from. */
export interface KeyRow {
  readonly key: number
  readonly seen: string
  readonly by: number
  readonly used: string
  /** The way in which the last row is spoilt. */
  readonly unusable: string | undefined
}

export interface World {
  readonly program: Program
  readonly hasEdits: boolean
  now: number
  rests: number
  open: boolean
  /** By number. A call that was interrupted early leaves a gap. */
  tasks: Array<Task | undefined>
  calls: Array<Pending>
  /** The newest task of each key, oldest key first. */
  newest: ReadonlyArray<number>
  /** The calls of `onFailure` that were cut off at the timeout, and have not ended. */
  leftBehind: ReadonlyArray<string>
  rows: ReadonlyArray<KeyRow>
  /** The runs that the log has named as given up or dropped, in order. */
  lost: ReadonlyArray<string>
  /** For the tasks with a name: the least and the most matches that they may have counted as missed. */
  leastMissed: number
  mostMissed: number
  /** The manual does not say which matches this program loses. */
  lossesAreOpen: boolean
  /** The tasks that have ended by themselves, and that someone has seen to since. */
  dismissed: ReadonlyArray<number>
  errorLogs: number
  lateLogs: number
  warnings: number
}

export const initial = (program: Program): World => ({
  program,
  hasEdits: hasEdits(program),
  now: 0,
  rests: 0,
  open: true,
  tasks: [],
  calls: [],
  newest: [],
  leftBehind: [],
  rows: [],
  lost: [],
  leastMissed: 0,
  mostMissed: 0,
  lossesAreOpen: false,
  dismissed: [],
  errorLogs: 0,
  lateLogs: 0,
  warnings: 0
})

/** A stopped task never changes again, so copies share it. */
export const copy = (world: World): World => ({
  ...world,
  tasks: world.tasks.map((task) => (task === undefined || task.phase === "stopped" ? task : { ...task })),
  calls: world.calls.map((call) => ({ ...call }))
})

/** Equal for two worlds, at one point of a trace, that have the same future. */
export const fingerprint = (world: World): string => {
  const { calls, errorLogs, lateLogs, newest, open, tasks, warnings } = world
  let text = `${open} ${errorLogs} ${lateLogs} ${warnings} ${newest};${world.leftBehind};${world.dismissed}`
  text += `;${world.lost};${world.leastMissed} ${world.mostMissed} ${world.lossesAreOpen};${world.rows.map(Object.values)}`
  for (const t of tasks) {
    if (t === undefined) continue
    text += `|${t.id} ${t.phase} ${t.runs} ${t.failures} ${t.consecutiveFailures} ${t.lastExit} ${t.missed} ${t.result}`
    text += ` ${t.fault} ${t.replaces} ${t.lastSuccessAt}`
    if (t.phase === "stopped" && !t.hasEnded && !tasks.some((other) => other?.from === t.id)) continue
    text += ` ${JSON.stringify([t.run, DUE.map((field) => t[field])])} ${t.due} ${t.untimed} ${t.from} ${t.heir}`
    text += ` ${t.turns} ${t.cutShort} ${t.woken} ${t.steps} ${t.interval} ${t.plannedAt} ${t.dueAt} ${t.paused}`
    text += ` ${t.requested} ${t.place}`
    text += ` ${t.inARow} ${t.kindsLogged} ${t.loggedAt} ${t.overrunAt} ${t.unwatched} ${t.lastRun}`
    if (t.listener !== undefined) text += ` ${Object.values(t.listener)}`
    text += ` ${t.flushesOn} ${t.timedOut} ${t.stopping} ${t.interrupted} ${t.deadline} ${t.waiters}`
  }
  for (const c of calls)
    text += `|${c.id} ${c.inside} ${c.stage} ${c.slots};${c.awaited};${c.owes};${c.results};${c.wanted}`
  return text
}

export const dismiss = (world: World, { id }: Task): void => {
  if (!world.dismissed.includes(id)) world.dismissed = [...world.dismissed, id].sort()
}

/** The task that has what is due. After an edit that is the key's next task, unless that has stopped. */
export const holderOf = (world: World, task: Task): Task => {
  const heir = world.tasks[task.heir]
  return heir === undefined ? task : holderOf(world, heir)
}

export const live = (world: World): Array<Task> =>
  world.tasks.filter((task): task is Task => task !== undefined && task.phase !== "stopped")

const IN_FLIGHT = new Set<Phase>(["working", "finalizing", "worked", "failed", "handling", "done"])

export const inFlight = (task: Task): boolean => IN_FLIGHT.has(task.phase)

/** Whether its work has been told to stop. A last run hears only of the deadline. */
export const isTold = (task: Task): boolean => (task.lastRun === "begun" ? task.interrupted : task.stopping)

export const isInNamedGroup = (world: World, task: Task): boolean =>
  task.key !== undefined && world.program.group?.named === true

/** A member of a group with a name is known by its key. */
export const addressOf = (world: World, task: Task): string | undefined =>
  isInNamedGroup(world, task) ? `key ${task.key}` : task.spec.named && `task ${task.id}`
