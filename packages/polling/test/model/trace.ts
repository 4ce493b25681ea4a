// What can be seen from outside while a program runs. Tasks and calls are numbered as they appear.
import type { Call, Push, Spec } from "./program.ts"

/** How a run or a call ended: `ok`, `ok:4`, `fail`, `die`, `interrupt`, `timeout`, or `fail:late 0,2` with its keys. */
export type Outcome = string

export interface Status {
  readonly state: string
  readonly runs: number
  readonly failures: number
  readonly consecutiveFailures: number
  readonly lastExit: Outcome | undefined
  readonly lastSuccessAt: number | undefined
  readonly nextRunAt: number | undefined
}

/** Nothing is ready to run, and nothing will be until the clock moves or someone calls. */
export interface Rest {
  readonly is: "rest"
  /** By task, where its handle is known. */
  readonly statuses: ReadonlyArray<Status | undefined>
  /** By task, where its work is in a sleep that an interruption would end, or even a stop signal. */
  readonly exposed: ReadonlyArray<"interruptible" | "abandonable" | undefined>
  /** By task, where its work is in flight: whether the checker has told that work to stop. */
  readonly told: ReadonlyArray<boolean | undefined>
  /** By task, where its work has taken the checker's signal: whether that has aborted. */
  readonly aborted: ReadonlyArray<boolean | undefined>
  /** By task: its `wakeOn` Stream is listening, or cleaning up after an interruption. */
  readonly streams: ReadonlyArray<"listening" | "releasing" | undefined>
  readonly keys: string
  /** The entries in the registry. */
  readonly listed: number
  /** The addresses that it shows as unhealthy, in order, and the number of its entries that are stuck. */
  readonly unhealthy: ReadonlyArray<string>
  readonly stuck: number
  /** The runs that the log has named so far as given up or dropped, in order. */
  readonly lost: string
  /** `polling_missed_matches_total`, over all names. */
  readonly missed: number
  /** The warnings of a failed Stream so far. */
  readonly warnings: number
  /** The error logs so far, other than those of missed deadlines and lost runs, and those of them that say that polling has ended. */
  readonly errorLogs: number
  readonly endLogs: number
  /** The tasks that the log has named as late so far. */
  readonly lateLogs: number
  /** The slow finalizer of the owner's scope is running. */
  readonly lingering: boolean
  readonly timers: number
  readonly fibers: number
  readonly ownerHasFinalizers: boolean
}

export type Event =
  | Rest
  | { readonly is: "time"; readonly now: number; readonly leap: boolean }
  /** `task` is the one that the call makes or aims at, and `inside` the one whose work makes the call. */
  | {
      readonly is: "call"
      readonly id: number
      readonly call: Call
      readonly task: number
      readonly inside: number
      /** The owner's scope has begun to close. */
      readonly closing: boolean
      readonly uninterruptible: boolean
      /** The time that a `runFor` asks for. */
      readonly scheduledAt: number | undefined
    }
  /** `reconcile` has asked for a key's task, or `reconcileBy` for a row's. A bad row has none. */
  | { readonly is: "entry"; readonly id: number; readonly slot: number; readonly task: number; readonly spec: Spec }
  | { readonly is: "interrupt"; readonly id: number }
  | { readonly is: "return"; readonly id: number; readonly outcome: Outcome }
  | { readonly is: "run"; readonly task: number; readonly scheduledAt: number }
  | { readonly is: "finalized" | "onFailure" | "listen"; readonly task: number }
  | { readonly is: "pulled"; readonly task: number; readonly what: Push }
  /** The work of a run or of `onFailure` has ended. `cut` says what it takes to end it in that way from outside. */
  | {
      readonly is: "exit"
      readonly task: number
      /** Counts the task's runs and calls of `onFailure` together, from 1. */
      readonly work: number
      readonly outcome: Outcome
      /** A run that fails as the stop interrupts it is both a failure and unfinished. */
      readonly hasInterrupt: boolean
      readonly cut: "interruption" | "signal" | undefined
      readonly finalizer: boolean
    }

export const NONE = -1
