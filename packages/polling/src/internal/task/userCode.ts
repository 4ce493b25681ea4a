import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import { constTrue } from "effect/Function"
import { CHECKER_KEY } from "../runtime/inheritance.ts"

/** `TaskChecker.TaskChecker` describes the members. */
export interface Checker {
  isRunning(): boolean
  readonly signal: AbortSignal
  readonly scheduledAt?: number | undefined
}

export const CurrentChecker: Context.Reference<Checker> = Context.Reference<Checker>(CHECKER_KEY, {
  defaultValue: () => ({
    isRunning: constTrue,
    // A new one each time: it never aborts, and listeners on a shared one would pile up for good.
    get signal(): AbortSignal {
      return new AbortController().signal
    }
  })
})

/** What the user's code needs of its task. */
interface StoppableTask {
  readonly stopping: boolean
  readonly context: Context.Context<never>
  abortAtStop(controller: Pick<AbortController, "abort">, replaceEarlier: boolean): void
  waitUntil(condition: () => boolean): Effect.Effect<void>
}

/** The user's code once it has started: a fiber, or a plain function that was called without one. */
export interface StartedCode {
  addObserver(observer: (exit: Exit.Exit<unknown, unknown>) => void): unknown
  interruptUnsafe(): void
}

/**
 * An Effect that only calls a plain function can offer `beginWithoutFiber`, which saves each run the cost of a fiber.
 */
export interface MayStartWithoutFiber {
  readonly beginWithoutFiber?: ((code: UserCode) => StartedCode) | undefined
}

/**
 * Points to the user's code, usually a run, until that ends. Whoever keeps the reference then keeps nothing of the run
 * alive.
 */
export interface RunRef {
  code: UserCode | undefined
}

/** In the context of a task that was created inside another task's run, and lives in one of its scopes: that run. */
export const MadeIn: Context.Reference<RunRef | undefined> = Context.Reference<RunRef | undefined>(
  "effect-polling/MadeIn",
  { defaultValue: () => undefined }
)

const TypeId = "~effect-polling/UserCode"

/**
 * A stretch of the user's code inside a task: a run, the computation of an interval, or the `wakeOn` Stream. It is that
 * code's checker.
 *
 * The code gets a fiber of its own. So it cannot interrupt the loop, its child fibers end with it, and a stop can
 * interrupt it without waiting for it.
 */
export class UserCode<Task extends StoppableTask = StoppableTask> implements Checker {
  readonly task: Task
  ended: boolean = false
  aborted: boolean = false
  protected fiber: StartedCode | undefined = undefined
  protected controller: AbortController | undefined = undefined
  /** Earlier releases in the same process set it too, so it keeps its name. */
  declare link: RunRef | undefined

  constructor(task: Task) {
    this.task = task
  }

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  /** Whether this code has been told to stop. Older copies of this library read it too, so it keeps its name. */
  get stopped(): boolean {
    return this.task.stopping
  }

  /** `stopped`, for when the user's code itself asks. A run overrides this to note that it has learnt of the stop. */
  protected observeStop(): boolean {
    return this.stopped
  }

  // A getter, so that `const { isRunning } = checker` works and a run that never asks allocates nothing.
  get isRunning(): () => boolean {
    return () => !this.observeStop()
  }

  get signal(): AbortSignal {
    if (this.controller === undefined) {
      this.controller = new AbortController()
      // As the first listener, this one silences all later ones once their run has ended.
      this.controller.signal.addEventListener("abort", (event) => {
        if (this.ended) event.stopImmediatePropagation()
      })
      this.onSignalCreated(this.controller)
    }
    if (this.stopped || this.aborted) this.controller.abort()
    return this.controller.signal
  }

  protected onSignalCreated(_controller: AbortController): void {}

  markEnded(): void {
    this.ended = true
    if (this.link !== undefined) this.link.code = undefined
  }

  /** Starts `effect` now. `context` holds every service that it needs: the public signatures see to that. */
  fork<A, E>(
    effect: Effect.Effect<A, E, unknown>,
    context: Context.Context<never>,
    options?: Effect.RunOptions
  ): Fiber.Fiber<A, E> {
    const services = Context.addUnsafe(context, CurrentChecker.key, this) as Context.Context<unknown>
    return this.track(Effect.runForkWith(services)(effect, options))
  }

  protected track<F extends StartedCode>(fiber: F): F {
    this.fiber = fiber
    // `abort` may have been called from within the steps that have just run.
    if (this.aborted) fiber.interruptUnsafe()
    return fiber
  }

  /** Runs none of the user's code. `abort` is to follow. */
  markAborted(): void {
    this.aborted = true
  }

  abort(): void {
    const { fiber } = this
    this.markAborted()
    this.controller?.abort()
    fiber?.interruptUnsafe()
  }
}

/** Not by `instanceof`, since the checker may come from another copy of this library. */
export const isUserCode = (checker: Checker): checker is UserCode => TypeId in checker

/** The user's code that `fiber` is running, if any. */
export const refToRun = (fiber: Fiber.Fiber<unknown, unknown> | undefined): RunRef | undefined => {
  const checker = fiber?.getRef(CurrentChecker)
  return checker !== undefined && isUserCode(checker) && !checker.ended
    ? (checker.link ??= { code: checker })
    : undefined
}

/** The tasks that `fiber` works for, and so must not wait for: its own, the one whose run holds that one, and so on. */
export const enclosingTasks = (fiber: Fiber.Fiber<unknown, unknown>): Array<StoppableTask> => {
  const tasks: Array<StoppableTask> = []
  let checker: Checker | undefined = fiber.getRef(CurrentChecker)
  while (checker !== undefined && isUserCode(checker) && !checker.ended) {
    tasks.push(checker.task)
    checker = Context.get(checker.task.context, MadeIn)?.code
  }
  return tasks
}
