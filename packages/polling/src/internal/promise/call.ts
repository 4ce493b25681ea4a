// A plain function as a step of a task.
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { hasProperty } from "effect/Predicate"
import { InvalidOption, RunTimeout } from "../../PollingError.ts"
import { requireFunction } from "../options/require.ts"
import type { AnyExit } from "../time/description.ts"
import type { Task } from "../task/state.ts"
import { type Begun, type Checker, CurrentChecker, type Plain, type UserCode } from "../task/userCode.ts"
import { bindToCaller, within } from "./caller.ts"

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

export const requireBody = (option: string, body: unknown): void => {
  if (typeof body === "function" || !Effect.isEffect(body)) return requireFunction(option, body)
  const expected = "a function: an Effect, such as a Cursor or a source, goes to PollingTask"
  throw new InvalidOption({ option, value: body, expected })
}

/**
 * Calls `body`, in a run, with a signal that aborts at the stop and at the timeout. A promise cannot be interrupted,
 * so an interruption aborts the signal and then waits for the promise to settle, as it would for a finalizer.
 */
export const call = (body: Body): Effect.Effect<unknown, unknown> & Plain => {
  // The cast is safe: this Effect is only given to a task, as its run or its `onFailure`.
  const beginWithoutFiber = (code: Checker): Call => new Call(code as Run, body)
  const inFiber = Effect.withFiber((fiber) => awaitCall(beginWithoutFiber(fiber.getRef(CurrentChecker))))
  return Object.assign(inFiber, { beginWithoutFiber })
}

const awaitCall = (begun: Call): Effect.Effect<unknown, unknown> => {
  const settled = Effect.callback<unknown, unknown>((resume) => begun.addObserver(resume))
  return Effect.onInterrupt(settled, () => {
    begun.interruptUnsafe()
    return settled
  })
}

class Call implements Begun {
  private readonly run: Run
  /** Made when the signal is first asked for, which many functions never do. */
  private controller: AbortController | undefined = undefined
  private abortAtTimeout: (() => void) | undefined = undefined
  private timeout: RunTimeout | undefined = undefined
  private interrupted: boolean = false
  private exit: AnyExit | undefined = undefined
  /** Whether the signal had cause to abort by the time that the promise settled. */
  private abortedInTime: boolean = false
  private observer: ((exit: AnyExit) => void) | undefined = undefined

  constructor(run: Run, body: Body) {
    this.run = run
    let result: unknown
    try {
      result = within(run, run.task.policy.cancelWaits, body, new PlainChecker(this, run))
    } catch (error) {
      result = Promise.reject(error)
    }
    Promise.resolve(result).then(
      (value) => this.settle(this.interrupted ? Exit.interrupt() : Exit.succeed(value)),
      (error) => this.settle(this.exitFor(error))
    )
  }

  get signal(): AbortSignal {
    if (this.controller !== undefined) return this.controller.signal
    const { task } = this.run
    this.controller = new AbortController()
    if (this.aborted) this.controller.abort(this.timeout)
    else if (this.exit === undefined) task.abortAtStop(this, true)
    // The timer is shared, and the signal's listeners must not see the stores of the poller that has set it.
    if (task.extras?.timeout !== undefined) this.abortAtTimeout = bindToCaller(() => this.abort())
    return this.controller.signal
  }

  /** The signal of a call that has settled never aborts. */
  abort(): void {
    if (this.exit === undefined) this.controller?.abort(this.timeout)
  }

  /** It has one at a time. */
  addObserver(observer: (exit: AnyExit) => void): void {
    if (this.exit === undefined) this.observer = observer
    else observer(this.exit)
  }

  interruptUnsafe(): void {
    const { task } = this.run
    if (this.exit !== undefined) return
    this.interrupted = true
    if (this.aborted) return this.abort()
    // What interrupts a run without stopping it is its timeout.
    this.timeout = new RunTimeout({ timeout: Duration.millis(task.extras?.timeout ?? 0), task: task.name })
    this.abortAtTimeout?.()
  }

  private get aborted(): boolean {
    if (this.exit !== undefined) return this.abortedInTime
    return this.run.stopped || this.run.aborted || this.timeout !== undefined
  }

  private exitFor(error: unknown): AnyExit {
    if (this.aborted && isAbortOf(this.signal, error)) return Exit.interrupt()
    return this.interrupted ? Exit.die(error) : Exit.fail(error)
  }

  private settle(exit: AnyExit): void {
    const { observer } = this
    this.abortedInTime = this.aborted
    this.exit = exit
    this.observer = this.abortAtTimeout = undefined
    observer?.(exit)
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
