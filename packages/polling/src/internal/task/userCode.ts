import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { constTrue } from "effect/Function"
import type { TaskChecker } from "../../TaskChecker.ts"
import type { Task } from "./state.ts"

export const CurrentChecker: Context.Reference<TaskChecker> = Context.Reference<TaskChecker>(
  "effect-polling/TaskChecker",
  {
    defaultValue: () => ({
      isRunning: constTrue,
      // A new one each time: it never aborts, and listeners on a shared one would pile up for good.
      get signal(): AbortSignal {
        return new AbortController().signal
      }
    })
  }
)

/**
 * A stretch of the user's code inside a task: a run, or the computation of an interval. It is that code's checker.
 *
 * The code gets a fiber of its own. So it cannot interrupt the loop, its child fibers end with it, and a stop can
 * interrupt it without waiting for it.
 */
export class UserCode implements TaskChecker {
  readonly task: Task
  ended: boolean = false
  aborted: boolean = false
  private fiber: Fiber.Fiber<unknown, unknown> | undefined = undefined
  private controller: AbortController | undefined = undefined

  constructor(task: Task) {
    this.task = task
  }

  // A getter, so that `const { isRunning } = checker` works and a run that never asks allocates nothing.
  get isRunning(): () => boolean {
    return () => !this.task.stopping
  }

  get signal(): AbortSignal {
    if (this.controller === undefined) {
      this.controller = new AbortController()
      // As the first listener, this one silences all later ones once their run has ended.
      this.controller.signal.addEventListener("abort", (event) => {
        if (this.ended) event.stopImmediatePropagation()
      })
      if (!this.ended || this.task.controller === undefined) this.task.controller = this.controller
    }
    if (this.task.stopping) this.controller.abort()
    return this.controller.signal
  }

  /** Starts `effect` now. `context` holds every service that it needs: the public signatures see to that. */
  fork<A, E>(
    effect: Effect.Effect<A, E, unknown>,
    context: Context.Context<never>,
    options?: Effect.RunOptions
  ): Fiber.Fiber<A, E> {
    const services = Context.add(context, CurrentChecker, this) as Context.Context<unknown>
    const fiber = (this.fiber = Effect.runForkWith(services)(effect, options))
    // `abort` may have been called from within the steps that have just run.
    if (this.aborted) fiber.interruptUnsafe()
    return fiber
  }

  abort(): void {
    this.aborted = true
    this.fiber?.interruptUnsafe()
  }
}

/** The tasks that `fiber` works for, and so must not wait for: its own, the one whose run made that one, and so on. */
export const tasksAround = (fiber: Fiber.Fiber<unknown, unknown>): Array<Task> => {
  const tasks: Array<Task> = []
  let checker = fiber.getRef(CurrentChecker)
  while (checker instanceof UserCode && !checker.ended) {
    tasks.push(checker.task)
    checker = Context.get(checker.task.context, CurrentChecker)
  }
  return tasks
}
