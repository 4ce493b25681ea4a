// The user's code that computes a delay. It may be slow, so it runs beside the loop, which parks as for any sleep.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Scheduler from "effect/Scheduler"
import type { Waiter, WaitList } from "../runtime/waitList.ts"
import { log } from "../telemetry/logs.ts"
import type { ScheduledSleeper } from "../clock/timers.ts"
import type { Computing, Task } from "./state.ts"
import { UserCode } from "./userCode.ts"

/** With no `timeout`, a computation goes on for as long as it takes. After this it is logged, and the task is unhealthy. */
const LATE_AFTER = 60_000

const LATE =
  "Polling has waited a minute for its schedule or initialDelay to give the next run's time, and makes no run until then. " +
  "A timeout cuts that short, and a timeout of Infinity says that the wait is meant."

/** One of them is called, unless the task has stopped or no longer wants the answer. */
interface Handlers<A> {
  readonly onSuccess: (value: A) => void
  readonly onFailure: (cause: Cause.Cause<unknown>) => void
  /** The code has passed the task's `timeout`. It is interrupted, and not waited for. */
  readonly onTimeout: (cause: Cause.Cause<unknown>) => void
}

export const compute = <A>(
  task: Task,
  effect: Effect.Effect<A, unknown, unknown>,
  context: Context.Context<never>,
  handlers: Handlers<A>
): void => {
  const code = new Computation(task, handlers.onTimeout)
  task.setComputing(code)
  code.fork(effect, task.userContext(context)).addObserver((exit) => {
    code.markEnded()
    code.waitingIn?.leave(code)
    code.answer(() => (exit._tag === "Success" ? handlers.onSuccess(exit.value) : handlers.onFailure(exit.cause)))
  })
  const { timeout, timers } = task
  if (task.computing !== code || timeout === Infinity) return
  timers.set(code, timeout ?? LATE_AFTER, timers.monotonic(), timers.wall())
}

/** It has an alarm of its own, since the task may be keeping its place in a group's line meanwhile. */
class Computation extends UserCode<Task> implements Computing, ScheduledSleeper {
  late: boolean = false
  waitingIn: WaitList | undefined = undefined
  ahead: Waiter | undefined = undefined
  behind: Waiter | undefined = undefined
  private readonly onTimeout: Handlers<never>["onTimeout"]

  constructor(task: Task, onTimeout: Handlers<never>["onTimeout"]) {
    super(task)
    this.onTimeout = onTimeout
  }

  get scheduler(): Scheduler.Scheduler {
    return this.task.scheduler
  }

  answer(apply: () => void): void {
    const { task } = this
    if (task.computing !== this) return
    task.setComputing(undefined)
    task.failOnThrow(apply)
    task.wake()
  }

  override abort(): void {
    this.waitingIn?.leave(this)
    super.abort()
  }

  alarmRang(): void {
    if (this.task.timeout === undefined) return this.becomeLate()
    this.answer(() => this.onTimeout(Cause.fail(this.task.timeoutError())))
    this.abort()
  }

  private becomeLate(): void {
    const { task } = this
    this.late = true
    log(task.logContext(), Effect.logWarning(LATE))
    // Its container may keep a copy of its health.
    task.wake()
  }

  alarmFailed(cause: Cause.Cause<never>): void {
    this.task.alarmFailed(cause)
  }
}
