// A program is plain data: what the tasks do, and who calls what when. Times are milliseconds.

export type Policy =
  | { kind: "signal" | "wait" | "interrupt" }
  | { kind: "waitWithin" | "trackWithin" | "flushWithin"; deadline: number }

export type Pace = {
  /** It is the base of a `backoff` whose waits are all the same, by plain options or by a Schedule. */
  retry?: { wait: number; bySchedule?: true }
  /** A `giveUpOn` for so many failures in a row, inside the `backoff` or around it. */
  giveUp?: { after: number; outside?: true }
} &
  /** It matches every `millis`, which are whole seconds that divide a minute. With `atLeast` it is drained. */
  (
    | { kind: "cron"; millis: number; atLeast?: number }
    | { kind: "duration" | "fixedDelay" | "selfUpdating"; millis: number }
    /** `next` takes `slow`, and answers by the number of runs. A negative answer is invalid. */
    | { kind: "dynamic"; millis: number; answers: Array<number>; slow?: number }
    /** `recurs` ends after `times` steps and `broken` dies there. */
    | { kind: "recurs" | "broken"; millis: number; times: number }
    | { kind: "until"; millis: number; atLeast: number }
    /** A result of `atLeast` has more. */
    | { kind: "drain"; millis: number; atLeast: number }
  )

export type Push = "element" | "failure" | "defect" | "end"

export interface WakeOn {
  /** What the Stream gives as soon as it is started, for each of its first starts. */
  starts: Array<Array<Push>>
  /** How long it takes to clean up after an interruption. */
  finalizer?: number
}

/** A run, or a call of `onFailure`. */
export interface Work {
  /** Without it the work is synchronous. */
  takes?: number
  /** Without it the work succeeds with `value`. */
  ends?: "fail" | "die" | "interrupt"
  value?: number
  /** `stubborn` is slow to clean up after an interruption; `abandonable` is under `TaskChecker.interruptOnStop`. */
  manner?: "uninterruptible" | "stubborn" | "abandonable"
  /** It takes the checker's `AbortSignal` as it begins. */
  listens?: true
  /** How long a finalizer in the run's scope takes. */
  finalizer?: number
  /** A call made from inside, before the rest. One that can wait is aimed at the task itself. */
  call?: Call
}

export interface Spec {
  pace: Pace
  /** The first runs. Later ones take a little time and succeed, so that no instant lasts for ever. */
  runs: Array<Work>
  timeout?: number
  onFailure?: Work
  /** With `slow` it is an Effect, which takes that long. */
  initialDelay?: { millis: number; slow?: number }
  /** `lastRunAt`, as the time from then until the task is made. */
  ranAgo?: number
  named?: true
  wakeOn?: WakeOn
}

/** The entry of a `bad` row throws, or has a schedule that is invalid. */
export interface Row {
  slot: number
  version: number
  bad?: "throws" | "invalid"
}

export type Steer = "cancel" | "runNow" | "runAndWait" | "pause" | "resume" | "await" | "join" | "awaitIdle" | "results"

/** A slot is a key of the group. It also stands for the newest task made under it, or with `older` the one before. */
export type Call = { uninterruptible?: true } & (
  | { op: "make"; slot: number; spec: Spec; policy: Policy }
  | { op: "add"; slot: number; spec: Spec }
  | { op: "remove"; slot: number }
  | { op: "reconcile"; slots: Array<number>; spec: Spec }
  | { op: "reconcileBy"; rows: Array<Row>; spec: Spec }
  /** By the task's address. With `again` it is for the time that the task's newest run was for. */
  | { op: "runFor"; slot: number; again?: true }
  | { op: "close" }
  | { op: Steer; slot: number; older?: true }
  | { op: "push"; slot: number; older?: true; what: Push }
  | { op: "reschedule"; slot: number; older?: true; pace: Pace }
)

export interface Step {
  /** How far the clock moves first. */
  after?: number
  /**
   * `tie`: the timers of that instant race the calls. `leap`: so do all on the way, as after a blocked event loop.
   * `hog`: it was another task's run that blocked it, so the library knows that the event loop is owed a turn.
   */
  clock?: "tie" | "leap" | "hog"
  /** The calls are made at the end of a chain of this many runs, which have woken one another. */
  depth?: number
  /** Each has a fiber of its own, and they race. */
  calls: Array<Call>
  /** Interrupts one of the callers that have not returned, as part of the race. */
  interrupt?: number
}

export interface Program {
  /** The least step of its times. Large ones reach what the library does after a second or a minute. */
  tick?: number
  /** Seeds the order of ready fibers. Without it they run first come, first served. */
  shuffle?: number
  /** `Scheduler.MaxOpsBeforeYield`. */
  maxOps?: number
  group?: { policy: Policy; concurrency?: number; named?: true }
  /** How long a finalizer takes that is added to the owner's scope after the first step. */
  linger?: number
  /** The calls that this finalizer makes first, one after another. */
  lastCalls?: Array<Call>
  /** The owner's scope runs its finalizers in parallel. */
  parallel?: true
  steps: Array<Step>
}

export const hasEdits = ({ steps }: Program): boolean =>
  steps.some(({ calls }) => calls.some(({ op }) => op === "reconcileBy"))
