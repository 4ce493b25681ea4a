// One run: its code, then its scope's finalizers, then the count, then the report of a failure.
//
// Each of those that needs a fiber gets one, and the next begins when that has ended. The loop is parked meanwhile.
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import { errorText, type Run as HistoryEntry, type Trigger } from "../telemetry/history.ts"
import { keyText, log } from "../telemetry/logs.ts"
import type { Outcome } from "../telemetry/metrics.ts"
import type { Instruments } from "../telemetry/telemetry.ts"
import type { AnyExit } from "../schedule/spec.ts"
import { type Claim, claim, isCurrent, type Now } from "../schedule/progress.ts"
import { logFailure, logRecovery } from "./failures.ts"
import { logNotices } from "./notices.ts"
import type { RunInFlight, Task } from "./state.ts"
import { type StartedCode, UserCode } from "./userCode.ts"

/** How long a run may outlast its timeout before that is logged. */
export const OVERRUN = 1000

/**
 * An alarm that rings more than this many milliseconds early by the monotonic clock has counted time spent suspended.
 */
const EARLY_AT_MOST = 1000

export const STILL_GOING = "Polling run is still going after its timeout; no other begins until it has ended"

const BOTH_FAILED = "Polling run failed, and so did onFailure"
const CUT_OFF = "Polling run failed, and onFailure was cut off at the timeout"

/** Begins a run at once. It wakes the task when it has ended, which may be before this returns. */
export const beginRun = (task: Task): RunInFlight => {
  const { timers } = task
  // A task with a backlog is only waiting for the event loop to turn. If a request begins a run meanwhile, that run
  // counts as the schedule's.
  const inBacklog = task.waitingIn?.awaited === "event loop" && !task.paused && !task.stopping && !task.rerunIsNext
  const dueFor = inBacklog ? "schedule" : task.dueFor
  const now = task.now()
  const isBacklog = task.progress.reason === "backlog"
  const claimed = claim(task.schedule, task.progress, task, dueFor, now)
  const run = new Run(task, claimed, isBacklog, claimed.isRerun ? now.monotonic : monotonicStartOf(task, now), now.wall)
  if (dueFor !== undefined && !run.isRerun) run.instruments?.meters.runBegan(Math.max(0, now.monotonic - task.dueAt))
  if (task.requested || task.hasPush || claimed.isRerun) timers.slice.countRequest()
  timers.slice.countTime(now.monotonic)
  task.runBegan(run)
  logNotices(task)
  run.begin(now.monotonic)
  return run
}

/** A timer can fire a fraction of a millisecond early. That must not look like a run before its tick. */
const monotonicStartOf = ({ due, dueAt, countsSuspendedTime }: Task, { monotonic }: Now): number => {
  const afterSuspend = countsSuspendedTime && dueAt - monotonic > EARLY_AT_MOST
  return due && monotonic < dueAt && !afterSuspend ? dueAt : monotonic
}

const instrumentsOf = ({ context, hooks, telemetry }: Task): Instruments | undefined =>
  hooks?.worker ? undefined : telemetry?.instrumentsIn(context)

class Run extends UserCode<Task> implements RunInFlight {
  readonly startedAt: number
  readonly scheduledAt: number
  readonly beganAt: number
  readonly trigger: Trigger
  readonly isRerun: boolean
  readonly isBacklog: boolean
  readonly beganInPause: boolean
  // `NaN` and not `undefined`, so that these fields always hold a number. The top of `state.ts` says why.
  endedAt: number = NaN
  endedAtWall: number = NaN
  counted: boolean = false
  unfinished: boolean = false
  readonly instruments: Instruments | undefined
  private readonly span: Tracer.Span | undefined
  private readonly scope: Scope.Closeable = Scope.makeUnsafe()
  private readonly context: Context.Context<never>
  /** False while the run has had the thread to itself ever since it began. */
  private wentAsync: boolean = false
  /** The alarm of the timeout has rung. If it rings again, the run is logged as still going. */
  private pastTimeout: boolean = false
  /** The timeout has interrupted the user's code: first that of the run, and later that of `onFailure`. */
  private timedOut: boolean = false
  /** Its code has asked whether to go on, and has been told no. It is then likely to leave its work undone. */
  private sawStop: boolean = false
  /**
   * The timeout came after a stop had interrupted the run. No other task was waiting for it then, so nothing was
   * logged.
   */
  private overrunIsIgnored: boolean = false
  /** The failure that `onFailure` has been given. */
  private failureBeingHandled: Cause.Cause<unknown> | undefined = undefined

  constructor(task: Task, { isRerun, scheduledAt, trigger }: Claim, isBacklog: boolean, now: number, wall: number) {
    super(task)
    this.trigger = trigger
    this.scheduledAt = scheduledAt
    this.beganAt = now
    this.startedAt = wall
    this.isRerun = isRerun
    this.isBacklog = isBacklog && !isRerun
    this.beganInPause = task.paused
    this.instruments = instrumentsOf(task)
    const spans = this.instruments?.spans
    const key = task.container?.groupContext && spans && keyText(task.key)
    this.span = spans?.begin(scheduledAt, wall, trigger, key, task.telemetry?.links)
    const context = Context.addUnsafe(task.userContext(), Scope.Scope.key, this.scope)
    this.context = this.span === undefined ? context : Context.addUnsafe(context, Tracer.ParentSpan.key, this.span)
  }

  /** For a last run of `Shutdown.flushWithin`, the deadline takes the place of the stop signal. */
  override get stopped(): boolean {
    return this.trigger === "stop" ? this.aborted : this.task.stopping
  }

  protected override observeStop(): boolean {
    // By the time that its finalizers ask, the run's work is over.
    if (this.stopped && this.scope.state._tag !== "Closed") this.sawStop = true
    return this.stopped
  }

  protected override onSignalCreated(controller: AbortController): void {
    if (this.timedOut) controller.abort(this.task.timeoutError())
    else if (!this.task.stopping) this.task.abortAtStop(controller, !this.ended)
  }

  override abort(): void {
    this.markAborted()
    if (this.trigger === "stop") this.task.notify()
    super.abort()
  }

  /** `now` is the monotonic time. */
  begin(now: number): void {
    const { task } = this
    const plain = task.effect.beginWithoutFiber?.(this)
    const fiber = plain === undefined ? this.fork(task.effect, this.context) : this.track(plain)
    task.notify()
    this.whenEnded(fiber, this.closeScope)

    const timeout = task.timeout ?? Infinity
    this.wentAsync = true
    if (timeout !== Infinity && !this.counted && !this.ended) this.setAlarm(timeout, now)
  }

  /** At the timeout the run is interrupted, and still awaited: the next one must not overlap it. */
  alarmRang(): void {
    const { fiber, task } = this
    if (this.failureBeingHandled !== undefined) return this.cutOffOnFailure(this.failureBeingHandled)
    // A run that a stop has interrupted has not timed out. It is logged only if the task that replaces this one is
    // waiting.
    if (this.aborted && task.container?.hasSuccessor?.(task) !== true) return void (this.overrunIsIgnored = true)
    if (this.pastTimeout) {
      return log(task.logContext(this.context), Effect.logError(STILL_GOING, Cause.fail(task.timeoutError())))
    }
    this.pastTimeout = true
    // The timeout interrupts only the run's code. Finalizers that hang are logged, and not interrupted.
    this.timedOut = this.scope.state._tag !== "Closed" && !this.aborted
    if (this.timedOut) {
      this.controller?.abort(task.timeoutError())
      fiber?.interruptUnsafe()
    }
    if (!this.counted && !task.hooks?.watchedFromOutside) task.failOnThrow(() => this.setAlarm(OVERRUN))
  }

  noteSuccessorWaits(): void {
    if (!this.overrunIsIgnored || this.counted) return
    this.overrunIsIgnored = false
    this.pastTimeout = true
    this.task.failOnThrow(() => this.setAlarm(OVERRUN))
  }

  /** `delay` counts from the monotonic time `from`, or without one from now. */
  private setAlarm(delay: number, from?: number): void {
    const { timers } = this.task
    const now = timers.monotonic()
    const passed = from === undefined ? 0 : Math.max(0, Math.floor(now - from))
    timers.set(this.task, Math.max(0, delay - passed), now, timers.wall())
  }

  /** Goes on with `next` when `fiber` has ended. If a service throws there, the run is over, and so is the task. */
  private whenEnded(fiber: StartedCode, next: (this: Run, exit: AnyExit) => void): void {
    fiber.addObserver((exit) => {
      try {
        next.call(this, exit)
      } catch (defect) {
        this.markEnded()
        this.task.serviceThrew(Cause.die(defect))
        this.task.wake()
      }
    })
  }

  private closeScope(ownExit: AnyExit): void {
    let exit = ownExit
    if (this.timedOut) {
      const others = exit._tag === "Failure" ? exit.cause.reasons.filter(({ _tag }) => _tag !== "Interrupt") : []
      exit = addCause(Exit.fail(this.task.timeoutError()), Cause.fromReasons(others))
    }
    const finalizers = Scope.closeUnsafe(this.scope, exit)
    if (finalizers === undefined) return this.count(exit)
    this.whenEnded(this.fork(finalizers, this.context, { uninterruptible: true }), (closed) =>
      this.count(closed._tag === "Failure" ? addCause(exit, closed.cause) : exit)
    )
  }

  /** Comes before `onFailure`, which may read the status. */
  private count(exit: AnyExit): void {
    const { task } = this
    const { timers } = task
    const interrupted = exit._tag === "Failure" && (this.stopped || this.aborted) && Cause.hasInterrupts(exit.cause)
    this.unfinished = exit._tag === "Success" ? this.sawStop : interrupted
    // A run whose finalizer fails as it is interrupted is both unfinished and a failure.
    const failed = exit._tag === "Failure" && !(interrupted && Cause.hasInterruptsOnly(exit.cause))
    const outcome: Outcome = failed ? "failure" : this.unfinished ? "stopped" : "success"
    const affectsHealth = outcome !== "stopped" && (!this.isRerun || isCurrent(task.progress, this.scheduledAt))
    const provesHealthy = affectsHealth && !failed
    const now = timers.monotonic()
    const wall = timers.wall()
    if (provesHealthy && task.consecutiveFailures > 0) logRecovery(task, this.context)
    this.counted = true
    task.runCounted(exit, failed, affectsHealth, wall)
    if (provesHealthy) task.age?.reset()
    if (task.telemetry !== undefined || task.hooks !== undefined) {
      const duration = Math.max(0, now - this.beganAt)
      const { instruments } = this
      instruments?.meters.runEnded(outcome, duration, provesHealthy ? wall : undefined)
      if (this.span !== undefined) instruments?.spans.end(this.span, wall, exit, outcome)
      const historyEntry = this.historyEntry(exit, outcome, duration)
      task.history?.add(historyEntry)
      task.hooks?.runCounted?.(exit, historyEntry)
    }
    task.notify()
    if (exit._tag === "Failure" && failed && !task.hooks?.takesFailure?.()) this.reportFailure(exit.cause)
    else this.end(now, wall)
  }

  private historyEntry(exit: AnyExit, outcome: Outcome, duration: number): HistoryEntry {
    const { scheduledAt, startedAt, trigger } = this
    const run = { scheduledAt, startedAt, duration: Math.round(duration), outcome, trigger }
    return exit._tag === "Failure" && outcome === "failure" ? { ...run, error: errorText(exit.cause) } : run
  }

  private reportFailure(cause: Cause.Cause<unknown>): void {
    const { context, task } = this
    const { onFailure, timeout = Infinity } = task
    // After an abort nothing may hold the stop up, so the log line stands in for the callback.
    if (onFailure === undefined || this.aborted) {
      logFailure(task, "Polling run failed", cause, context)
      return this.end()
    }
    // A signal that the run's timeout has aborted is of no use to the callback.
    if (this.timedOut) this.controller = undefined
    this.timedOut = false
    this.failureBeingHandled = cause
    // The call is the fiber's first step, so that a stop cannot come before it and lose the failure.
    const handler = Effect.suspend(() => Effect.scoped(onFailure(cause)))
    this.whenEnded(this.fork(handler, context), (exit) => {
      if (this.timedOut) return
      if (exit._tag === "Failure" && !(this.stopped && Cause.hasInterruptsOnly(exit.cause))) {
        logFailure(task, BOTH_FAILED, Cause.combine(cause, exit.cause), context)
      }
      task.waitingIn?.leave(task)
      this.end()
    })
    if (timeout !== Infinity && !this.ended) this.setAlarm(timeout)
  }

  /** `onFailure` has passed the timeout. It is interrupted and not waited for: it is no run that another could overlap. */
  private cutOffOnFailure(cause: Cause.Cause<unknown>): void {
    const { fiber, task } = this
    const timeout = task.timeoutError()
    this.timedOut = true
    this.controller?.abort(timeout)
    fiber?.interruptUnsafe()
    task.failOnThrow(() => {
      logFailure(task, CUT_OFF, Cause.combine(cause, Cause.fail(timeout)), this.context)
      this.end()
    })
    this.markEnded()
    task.wake()
  }

  private end(now: number = this.task.timers.monotonic(), wall: number = this.task.timers.wall()): void {
    this.endedAtWall = wall
    this.markEnded()
    this.endedAt = Math.max(now, this.beganAt)
    this.task.timers.slice.countTime(now, !this.wentAsync)
    this.task.wake()
  }
}

const addCause = (exit: AnyExit, cause: Cause.Cause<unknown>): AnyExit =>
  Exit.failCause(exit._tag === "Failure" ? Cause.combine(exit.cause, cause) : cause)
