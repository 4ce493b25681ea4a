// The state of the reference model. It is plain data, so that the search can copy it and compare it.
import type { Call, Pace, Policy, Program, Spec } from "../program.ts"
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

export interface Task {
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

  pace: Pace
  /** What the schedule remembers: its steps so far, its current interval, and when its first run began. */
  steps: number
  interval: number
  origin: number | undefined
  /** The wait after the last of the failures in a row, under `retry`, and whether a `drain` has more to do. */
  retryWait: number | undefined
  hasMore: boolean
  /** When the interval that is being computed will be known, and when the next run is due. */
  plannedAt: number
  dueAt: number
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
  startedAt: number
  exitedAt: number
  endedAt: number
  exit: Outcome
  timedOut: boolean
  /** Once the run has passed its timeout: when it is logged as still going. */
  overrunAt: number | undefined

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
  /** What has ended it against its will. */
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
  task: number
  /**
   * `closing` is a close that has not yet signalled, `flushing` one that has left out the tasks that flush, and `adding` a
   * `reconcile` that holds an entry.
   */
  stage: "called" | "closing" | "flushing" | "adding" | "applied" | "withdrawn" | "cut short"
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

export interface World {
  readonly program: Program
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
  /** The tasks that have ended on a failure and were then cancelled. */
  dismissed: ReadonlyArray<number>
  errorLogs: number
  lateLogs: number
  warnings: number
}

export const initial = (program: Program): World => ({
  program,
  now: 0,
  rests: 0,
  open: true,
  tasks: [],
  calls: [],
  newest: [],
  leftBehind: [],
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
  for (const t of tasks) {
    if (t === undefined) continue
    text += `|${t.id} ${t.phase} ${t.runs} ${t.failures} ${t.consecutiveFailures} ${t.lastExit} ${t.missed} ${t.result}`
    text += ` ${t.fault} ${t.replaces}`
    if (t.phase === "stopped") continue
    text += ` ${t.steps} ${t.interval} ${t.origin} ${t.plannedAt} ${t.dueAt} ${t.paused} ${t.requested} ${t.place}`
    text += ` ${t.inARow} ${t.kindsLogged} ${t.loggedAt} ${t.retryWait} ${t.hasMore} ${t.overrunAt} ${t.lastRun}`
    if (t.listener !== undefined) text += ` ${t.woken} ${Object.values(t.listener)}`
    text += ` ${t.flushesOn} ${t.timedOut} ${t.stopping} ${t.interrupted} ${t.deadline} ${t.waiters} ${JSON.stringify(t.pace)}`
  }
  for (const c of calls)
    text += `|${c.id} ${c.inside} ${c.stage} ${c.slots};${c.awaited};${c.owes};${c.results};${c.wanted}`
  return text
}

export const live = (world: World): Array<Task> =>
  world.tasks.filter((task): task is Task => task !== undefined && task.phase !== "stopped")

const IN_FLIGHT = new Set<Phase>(["working", "finalizing", "worked", "failed", "handling", "done"])

export const inFlight = (task: Task): boolean => IN_FLIGHT.has(task.phase)

/** Whether its work has been told to stop. A last run hears only of the deadline. */
export const isTold = (task: Task): boolean => (task.lastRun === "begun" ? task.interrupted : task.stopping)
