// A plain function as a step of a task.
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { hasProperty } from "effect/Predicate"
import { InvalidOption, type RunTimeout } from "../../PollingError.ts"
import { requireFunction } from "../options/require.ts"
import type { AnyExit } from "../schedule/spec.ts"
import type { Task } from "../task/state.ts"
import {
  type StartedCode,
  type Checker,
  CurrentChecker,
  type MayStartWithoutFiber,
  type UserCode
} from "../task/userCode.ts"
import { bindToCaller, callAsPartOfRun } from "./caller.ts"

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

/** A `"check"` of `waitFor` is of no use once the wait is over, so the stop cuts it off. */
type Role = "run" | "check"

/**
 * Calls `body`, in a run. Its `signal` aborts at the stop, and `cutOff` where a fiber would be interrupted. A promise
 * cannot be, so an interruption aborts both and then waits for the promise to settle, as it would for a finalizer.
 */
export const call = (body: Body, role: Role = "run"): Effect.Effect<unknown, unknown> & MayStartWithoutFiber => {
  // The cast is safe: this Effect is only given to a task, as its run or its `onFailure`.
  const beginWithoutFiber = (code: Checker): Call => new Call(code as Run, body, role)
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

class Call implements StartedCode {
  private readonly run: Run
  private readonly role: Role
  // Each is made when its signal is first asked for, which many functions never do.
  private signalController: AbortController | undefined = undefined
  private cutOffController: AbortController | undefined = undefined
  private abortAtTimeout: (() => void) | undefined = undefined
  private timeout: RunTimeout | undefined = undefined
  private timedOutFirst: boolean = false
  private interrupted: boolean = false
  private exit: AnyExit | undefined = undefined
  /** Whether `signal` had cause to abort by the time that the promise settled. */
  private abortedInTime: boolean = false
  private observer: ((exit: AnyExit) => void) | undefined = undefined

  constructor(run: Run, body: Body, role: Role) {
    this.run = run
    this.role = role
    let result: unknown
    try {
      result = callAsPartOfRun(run, run.task.policy.cancelWaits, body, new PlainChecker(this, run))
    } catch (error) {
      result = Promise.reject(error)
    }
    Promise.resolve(result).then(
      (value) => this.settle(this.interrupted ? Exit.interrupt() : Exit.succeed(value)),
      (error) => this.settle(this.exitFor(error))
    )
  }

  get signal(): AbortSignal {
    if (this.signalController === undefined) {
      this.signalController = this.makeController(this.aborted, this.timedOutFirst ? this.timeout : undefined)
      if (!this.aborted && this.exit === undefined) this.run.task.abortAtStop(this, true)
    }
    return this.signalController.signal
  }

  get cutOff(): AbortSignal {
    if (this.role === "check") return this.signal
    return (this.cutOffController ??= this.makeController(this.interrupted, this.timeout)).signal
  }

  /** The signals of a call that has settled never abort. */
  abort(): void {
    if (this.exit !== undefined) return
    this.signalController?.abort(this.timeout)
    if (this.interrupted) this.cutOffController?.abort(this.timeout)
  }

  /** It has one at a time. */
  addObserver(observer: (exit: AnyExit) => void): void {
    if (this.exit === undefined) this.observer = observer
    else observer(this.exit)
  }

  interruptUnsafe(): void {
    if (this.exit !== undefined) return
    this.interrupted = true
    if (this.run.aborted) return this.abort()
    // If the run has not been aborted, then it is the timeout that interrupts it.
    this.timedOutFirst ||= !this.run.stopped
    this.timeout ??= this.run.task.timeoutError()
    this.abortAtTimeout?.()
  }

  private makeController(aborted: boolean, reason: RunTimeout | undefined): AbortController {
    const controller = new AbortController()
    if (aborted) controller.abort(reason)
    // The timer is shared, and the signal's listeners must not see the stores of the poller that has set it.
    else if (this.run.task.timeout !== undefined) this.abortAtTimeout ??= bindToCaller(() => this.abort())
    return controller
  }

  private get aborted(): boolean {
    if (this.exit !== undefined) return this.abortedInTime
    return this.run.stopped || this.run.aborted || this.timeout !== undefined
  }

  private exitFor(error: unknown): AnyExit {
    if (this.aborted && isAbortOf(this.signal, error)) return Exit.interrupt()
    if (!this.interrupted) return Exit.fail(error)
    return isAbortOf(this.cutOff, error) ? Exit.interrupt() : Exit.die(error)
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
  static readonly #lazy = (name: "signal" | "cutOff"): PropertyDescriptor => ({
    enumerable: true,
    configurable: true,
    get(this: PlainChecker): AbortSignal {
      return this.#call[name]
    }
  })
  static readonly #signal: PropertyDescriptor = this.#lazy("signal")
  static readonly #cutOff: PropertyDescriptor = this.#lazy("cutOff")

  readonly #call: Call
  declare readonly signal: AbortSignal
  declare readonly cutOff: AbortSignal
  readonly isRunning: () => boolean
  readonly scheduledAt: number

  constructor(pending: Call, run: Run) {
    this.#call = pending
    this.isRunning = run.isRunning
    this.scheduledAt = run.scheduledAt
    Object.defineProperty(this, "signal", PlainChecker.#signal)
    Object.defineProperty(this, "cutOff", PlainChecker.#cutOff)
  }
}
