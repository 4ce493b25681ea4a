// A plain function as a step of a task.
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { hasProperty } from "effect/Predicate"
import { RunTimeout } from "../../PollingError.ts"
import type { AnyExit } from "../time/description.ts"
import type { Task } from "../task/state.ts"
import { type Checker, CurrentChecker, type UserCode } from "../task/userCode.ts"
import { within } from "./caller.ts"

/** How far `cause` is followed from a rejection. It also ends a cycle. */
const MAX_DEPTH = 8

/** APIs reject with the signal's reason, with an error that wraps it, or with an `AbortError` of their own. */
const isAbortOf = (signal: AbortSignal, error: unknown, depth: number = 0): boolean => {
  if (depth === MAX_DEPTH) return false
  if (error === signal.reason || (hasProperty(error, "name") && error.name === "AbortError")) return true
  return hasProperty(error, "cause") && isAbortOf(signal, error.cause, depth + 1)
}

type Run = UserCode<Task> & { readonly scheduledAt: number }

export type Body = (checker: PlainChecker) => unknown

/**
 * Calls `body`, in a run, with a signal that aborts at the stop and at the timeout. A promise cannot be interrupted,
 * so an interruption aborts the signal and then waits for the promise to settle, as it would for a finalizer.
 */
export const call = (body: Body): Effect.Effect<unknown, unknown> =>
  Effect.withFiber((fiber) => {
    // The cast is safe: this Effect is only given to a task, as its run or its `onFailure`.
    const pending = new Call(fiber.getRef(CurrentChecker) as Run)
    return Effect.callback((resume) => pending.begin(body, resume))
  })

class Call {
  private readonly run: Run
  /** Made when the signal is first asked for, which many functions never do. */
  private controller: AbortController | undefined = undefined
  private timeout: RunTimeout | undefined = undefined
  private exit: AnyExit | undefined = undefined
  /** Whether the signal had cause to abort by the time that the promise settled. */
  private abortedInTime: boolean = false
  private resume: ((exit: AnyExit) => void) | undefined = undefined

  constructor(run: Run) {
    this.run = run
  }

  /** Gives what an interruption is to do. */
  begin(body: Body, resume: (exit: AnyExit) => void): Effect.Effect<void> {
    const { run } = this
    this.resume = resume
    let result: unknown
    try {
      result = within(run, run.task.policy.cancelWaits, body, new PlainChecker(this, run))
    } catch (error) {
      result = Promise.reject(error)
    }
    Promise.resolve(result).then(
      (value) => this.settle(Exit.succeed(value)),
      (error) => this.settle(this.aborted && isAbortOf(this.signal, error) ? Exit.interrupt() : Exit.fail(error))
    )
    return Effect.suspend(() => this.interrupted())
  }

  get signal(): AbortSignal {
    if (this.controller === undefined) {
      this.controller = new AbortController()
      if (this.aborted) this.controller.abort(this.timeout)
      else if (this.exit === undefined) this.run.task.abortAtStop(this, true)
    }
    return this.controller.signal
  }

  /** The signal of a call that has settled never aborts. */
  abort(): void {
    if (this.exit === undefined) this.controller?.abort(this.timeout)
  }

  private get aborted(): boolean {
    if (this.exit !== undefined) return this.abortedInTime
    return this.run.stopped || this.run.aborted || this.timeout !== undefined
  }

  private settle(exit: AnyExit): void {
    const { resume } = this
    this.abortedInTime = this.aborted
    this.exit = exit
    this.resume = undefined
    resume?.(exit)
  }

  private interrupted(): Effect.Effect<void> {
    const { task } = this.run
    // What interrupts a run without stopping it is its timeout.
    if (!this.aborted) {
      this.timeout = new RunTimeout({ timeout: Duration.millis(task.extras?.timeout ?? 0), task: task.name })
    }
    this.abort()
    const settled = this.exit ?? Effect.callback<unknown, unknown>((resume) => void (this.resume = resume))
    return Effect.asVoid(Effect.orDie(settled))
  }
}

/** Every member is the object's own, so that it can be spread. */
class PlainChecker implements Checker {
  static readonly #signal: PropertyDescriptor = {
    enumerable: true,
    configurable: true,
    get(this: PlainChecker): AbortSignal {
      return this.#call.signal
    }
  }

  readonly #call: Call
  declare readonly signal: AbortSignal
  readonly isRunning: () => boolean
  readonly scheduledAt: number

  constructor(pending: Call, run: Run) {
    this.#call = pending
    this.isRunning = run.isRunning
    this.scheduledAt = run.scheduledAt
    Object.defineProperty(this, "signal", PlainChecker.#signal)
  }
}
