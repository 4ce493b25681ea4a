// One run: its code, then its scope's finalizers, then the count, then the report of a failure.
//
// Each of those that needs a fiber gets one, and the next begins when that has ended. The loop is parked meanwhile.
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import { RunTimeout } from "../../PollingError.ts"
import { keyText, log } from "../telemetry/logs.ts"
import type { Outcome } from "../telemetry/metrics.ts"
import { endSpan } from "../telemetry/spans.ts"
import type { Telemetry } from "../telemetry/telemetry.ts"
import type { AnyExit } from "../time/description.ts"
import { logFailure, logRecovery } from "./failures.ts"
import { keepAppointment } from "./nextRun.ts"
import type { RunInFlight, Task } from "./state.ts"
import { type Begun, UserCode } from "./userCode.ts"

/** How long a run may outlast its timeout before that is logged. */
export const OVERRUN = 1000

/** An alarm that rings earlier than this by the monotonic clock has counted a suspend. */
const EARLY_AT_MOST = 1000

export const STILL_GOING = "Polling run is still going after its timeout; no other begins until it has ended"

/** Begins a run at once. It wakes the task when it has ended, which may be before this returns. */
export const beginRun = (task: Task): RunInFlight => {
  const { timers } = task
  const now = timers.monotonic()
  const scheduled = task.due && !task.paused
  const wall = timers.wall()
  const run = new Run(task, wall, scheduled && !Number.isNaN(task.scheduledAt) ? task.scheduledAt : wall)
  // A timer can fire a fraction of a millisecond early. That must not look like a run before its tick.
  const afterSuspend = task.sleepsThroughSuspend && task.dueAt - now > EARLY_AT_MOST
  const early = task.due && now < task.dueAt && !afterSuspend
  if (scheduled) {
    measured(task)?.metrics.lateness.updateUnsafe(Math.max(0, now - task.dueAt) / 1000, task.context)
    keepAppointment(task)
  }
  if (task.requested || task.woken) timers.slice.countRequest()
  timers.slice.countTime(now)
  task.runBegan(run, early ? task.dueAt : now)
  run.begin(now)
  return run
}

const measured = ({ extras }: Task): Telemetry | undefined =>
  extras?.host?.measuresRuns ? undefined : extras?.telemetry

class Run extends UserCode<Task> implements RunInFlight {
  readonly startedAt: number
  readonly scheduledAt: number
  endedAt: number = NaN
  endedAtWall: number = NaN
  counted: boolean = false
  private readonly span: Tracer.Span | undefined
  /** The last run of `Shutdown.flushWithin`, for which the deadline takes the place of the stop signal. */
  private readonly last: boolean
  private readonly scope: Scope.Closeable = Scope.makeUnsafe()
  private readonly context: Context.Context<never>
  /** Whether it has given the thread up. */
  private waited: boolean = false
  private overdue: boolean = false
  private timedOut: boolean = false

  constructor(task: Task, startedAt: number, scheduledAt: number) {
    super(task)
    this.startedAt = startedAt
    this.scheduledAt = scheduledAt
    this.last = task.stopping
    this.span = measured(task)?.beginSpan(task.context, task.owner?.groupContext && keyText(task.key))
    const context = Context.addUnsafe(task.forUser(), Scope.Scope.key, this.scope)
    this.context = this.span === undefined ? context : Context.addUnsafe(context, Tracer.ParentSpan.key, this.span)
  }

  override get stopped(): boolean {
    return this.last ? this.aborted : this.task.stopping
  }

  override abort(): void {
    this.aborted = true
    if (this.last) {
      this.controller?.abort()
      this.task.notify()
    }
    super.abort()
  }

  /** `now` is the monotonic time. */
  begin(now: number): void {
    const { task } = this
    const plain = task.effect.beginWithoutFiber?.(this)
    const fiber = plain === undefined ? this.fork(task.effect, this.context) : this.follow(plain)
    task.notify()
    this.after(fiber, this.closeScope)

    const timeout = task.extras?.timeout ?? Infinity
    this.waited = true
    if (timeout !== Infinity && !this.counted && !this.ended) this.setAlarm(timeout, now)
  }

  /** At the timeout the run is interrupted, and still awaited: the next one must not overlap it. */
  alarmRang(): void {
    const { task } = this
    // A run that a stop has interrupted is already ending, and has not timed out.
    if (this.aborted) return
    if (this.overdue) {
      return log(task.withKey(this.context), Effect.logError(STILL_GOING, Cause.fail(this.timeoutError())))
    }
    this.overdue = true
    // The timeout is that of the run's code. Its scope's finalizers are only watched.
    this.timedOut = this.scope.state._tag !== "Closed"
    if (this.timedOut) this.fiber?.interruptUnsafe()
    if (!this.counted && !task.extras?.host?.watchedFromOutside) task.guard(() => this.setAlarm(OVERRUN, Infinity))
  }

  /** `delay` counts from the monotonic time `from`, or from now if that is earlier. */
  private setAlarm(delay: number, from: number): void {
    const { timers } = this.task
    const now = timers.monotonic()
    timers.set(this.task, Math.max(0, delay - Math.max(0, Math.floor(now - from))), now, timers.wall())
  }

  private timeoutError(): RunTimeout {
    return new RunTimeout({ timeout: Duration.millis(this.task.extras?.timeout ?? 0), task: this.task.name })
  }

  /** Goes on with `next` when `fiber` has ended. If a service throws there, the run is over, and so is the task. */
  private after(fiber: Begun, next: (this: Run, exit: AnyExit) => void): void {
    fiber.addObserver((exit) => {
      try {
        next.call(this, exit)
      } catch (defect) {
        this.ended = true
        this.task.serviceThrew(Cause.die(defect))
        this.task.wake()
      }
    })
  }

  private closeScope(ownExit: AnyExit): void {
    let exit = ownExit
    if (this.timedOut) {
      const others = exit._tag === "Failure" ? exit.cause.reasons.filter(({ _tag }) => _tag !== "Interrupt") : []
      exit = addCause(Exit.fail(this.timeoutError()), Cause.fromReasons(others))
    }
    const finalizers = Scope.closeUnsafe(this.scope, exit)
    if (finalizers === undefined) return this.count(exit)
    this.after(this.fork(finalizers, this.context, { uninterruptible: true }), (closed) =>
      this.count(closed._tag === "Failure" ? addCause(exit, closed.cause) : exit)
    )
  }

  /** Comes before `onFailure`, which may read the status. */
  private count(exit: AnyExit): void {
    const { task } = this
    const { extras, timers } = task
    const cutShort = exit._tag === "Failure" && (this.stopped || this.aborted) && Cause.hasInterruptsOnly(exit.cause)
    const outcome: Outcome = exit._tag === "Success" ? "success" : cutShort ? "stopped" : "failure"
    const now = timers.monotonic()
    const wall = timers.wall()
    if (outcome === "success" && task.consecutiveFailures > 0) logRecovery(task, this.context)
    this.counted = true
    task.runCounted(exit, outcome, wall)
    if (extras !== undefined) {
      if (outcome === "success") extras.age?.reset()
      measured(task)?.runEnded(task.context, outcome, Math.max(0, now - task.startedAt), wall)
      if (this.span !== undefined) endSpan(this.span, timers.clock.currentTimeNanosUnsafe(), exit, outcome)
      extras.host?.runCounted?.(exit)
    }
    task.notify()
    if (exit._tag === "Failure" && !cutShort && !extras?.host?.takesFailure?.()) this.report(exit.cause)
    else this.end(now, wall)
  }

  private report(cause: Cause.Cause<unknown>): void {
    const { context, task } = this
    const onFailure = task.extras?.onFailure
    // After an abort nothing may hold the stop up, so the log line stands in for the callback.
    if (onFailure === undefined || this.aborted) {
      logFailure(task, "Polling run failed", cause, context)
      return this.end()
    }
    // The call is the fiber's first step, so that a stop cannot come before it and lose the failure.
    const handler = Effect.suspend(() => Effect.scoped(onFailure(cause)))
    this.after(this.fork(handler, context), (exit) => {
      if (exit._tag === "Failure" && !(this.stopped && Cause.hasInterruptsOnly(exit.cause))) {
        logFailure(task, "Polling run failed, and so did onFailure", Cause.combine(cause, exit.cause), context)
      }
      this.end()
    })
  }

  private end(now: number = this.task.timers.monotonic(), wall: number = this.task.timers.wall()): void {
    this.endedAtWall = wall
    this.ended = true
    this.endedAt = Math.max(now, this.task.startedAt)
    this.task.timers.slice.countTime(now, !this.waited)
    this.task.wake()
  }
}

const addCause = (exit: AnyExit, cause: Cause.Cause<unknown>): AnyExit =>
  Exit.failCause(exit._tag === "Failure" ? Cause.combine(exit.cause, cause) : cause)
