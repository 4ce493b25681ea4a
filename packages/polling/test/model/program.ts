// A program is plain data: what the tasks do, and who calls what when. Times are milliseconds.

export type Policy =
  | { kind: "signal" | "wait" | "interrupt" }
  | { kind: "waitWithin" | "trackWithin"; deadline: number }

export type Pace =
  | { kind: "duration" | "fixedDelay" | "fixedRate" | "selfUpdating"; millis: number }
  /** `next` takes `slow`, and answers by the number of runs. A negative answer is invalid. */
  | { kind: "dynamic"; millis: number; answers: Array<number>; slow?: number }
  /** `recurs` ends after `times` steps and `broken` dies there. `backoff` doubles from 1, for `times` failures. */
  | { kind: "recurs" | "broken" | "backoff"; millis: number; times: number }
  | { kind: "until"; millis: number; atLeast: number }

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
  named?: true
}

export type Steer = "cancel" | "runNow" | "pause" | "resume" | "await" | "join" | "awaitIdle" | "results"

/** A slot is a key of the group. It also stands for the newest task made under it, or with `older` the one before. */
export type Call = { uninterruptible?: true } & (
  | { op: "make"; slot: number; spec: Spec; policy: Policy }
  | { op: "add"; slot: number; spec: Spec }
  | { op: "remove"; slot: number }
  | { op: "reconcile"; slots: Array<number>; spec: Spec }
  | { op: "close" }
  | { op: Steer; slot: number; older?: true }
  | { op: "reschedule"; slot: number; older?: true; pace: Pace }
)

export interface Step {
  /** How far the clock moves first. */
  after?: number
  /** `tie`: the timers of that instant race the calls. `leap`: so do all on the way, as after a blocked event loop. */
  clock?: "tie" | "leap"
  /** Each has a fiber of its own, and they race. */
  calls: Array<Call>
  /** Interrupts one of the callers that have not returned, as part of the race. */
  interrupt?: number
}

export interface Program {
  /** Seeds the order of ready fibers. Without it they run first come, first served. */
  shuffle?: number
  /** `Scheduler.MaxOpsBeforeYield`. */
  maxOps?: number
  group?: { policy: Policy; concurrency?: number }
  /** How long a finalizer takes that is added to the owner's scope after the first step. */
  linger?: number
  /** The owner's scope runs its finalizers in parallel. */
  parallel?: true
  steps: Array<Step>
}
