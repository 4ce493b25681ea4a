// On the parent thread: the workers of one `PollingThread`, one after another, from the first start to the end.
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import type { Worker } from "node:worker_threads"
import { ThreadCrash, ThreadStartError } from "../../PollingError.ts"
import { type Rerun, Reruns } from "../schedule/reruns.ts"
import type { Hooks } from "../task/hooks.ts"
import type { Task } from "../task/state.ts"
import { errorText } from "../telemetry/history.ts"
import { log, timeText } from "../telemetry/logs.ts"
import type { Command } from "../telemetry/registry.ts"
import { IdleWaits } from "./idle.ts"
import type { Inbox } from "./inbox.ts"
import type { Started } from "./protocol.ts"
import type { Restart } from "./restart.ts"
import { SharedRuns } from "./sharedRuns.ts"
import { OWES_LAST_RUN, processTime, RUNNING, type SharedState, STOP } from "./sharedState.ts"
import { type Crash, WorkerHandle, type WorkerEvents } from "./workerHandle.ts"

const CRASHED = "its thread crashed"

/** Starts a worker, and another after each crash. All of that is the single run of an ordinary task, `task`. */
export class Supervisor implements Hooks, WorkerEvents {
  // These two are for `Hooks`. The task's own run is left out of the metrics and the history, which show the worker's
  // runs.
  readonly worker: { readonly flushes: boolean }
  takesFault: boolean = false

  /** Succeeds when the first worker's loop has started, or when a stop has come first. */
  readonly started: Deferred.Deferred<void, ThreadStartError> = Deferred.makeUnsafe()
  /** Opens when the last worker has exited and all its messages have arrived. */
  readonly allExited: Latch.Latch = Latch.makeUnsafe()
  readonly shared: SharedState
  readonly inbox: Inbox
  readonly history: SharedRuns = new SharedRuns()
  /**
   * Each rerun stays here until a worker has finished it. The next worker gets it after a crash, and a stop logs it.
   */
  readonly reruns: Reruns = new Reruns()
  /** Set by `attach`. */
  task!: Task
  /** The newest worker, which may have exited. */
  current: WorkerHandle | undefined = undefined
  /** What the newest worker to start has said of its task. */
  workerOptions: Started | undefined = undefined
  /** Set from a crash until the loop of the next worker has started. */
  crash: ThreadCrash | undefined = undefined
  /** Why polling has ended for good. The text contains nothing of the error, which may be private. */
  fault: string | undefined = undefined
  /** The `processTime` at which the last pause ended. */
  resumedAt: number = -Infinity
  /** The `processTime` of the oldest request that the worker has not received. Valid while `requestInFlight` is 1. */
  askedAt: number = NaN

  private readonly idleWaits: IdleWaits = new IdleWaits()
  private readonly spawn: () => Worker
  private readonly restart: Restart | undefined
  private onFirstStart: (() => void) | undefined = undefined
  private ended: boolean = false

  constructor(shared: SharedState, inbox: Inbox, spawn: () => Worker, restart: Restart | undefined, flushes: boolean) {
    this.worker = { flushes }
    this.shared = shared
    this.inbox = inbox
    this.spawn = spawn
    this.restart = restart
  }

  get runWorkers(): Effect.Effect<void> {
    const workers = Effect.gen({ self: this }, function* () {
      while (!this.ended) {
        const startedAt = this.task.timers.monotonic()
        const current = (this.current = new WorkerHandle(this.shared, this.inbox, this))
        current.launch(this.spawn)
        // The first worker holds the process until its loop has started, since the caller is waiting for that.
        if (this.workerOptions !== undefined && !this.task.holdsProcess) current.unref()
        yield* current.nothingToAwait.await
        if (this.ended || this.task.stopping) return
        yield* Effect.raceFirst(this.allExited.await, this.awaitRestart(startedAt))
      }
    })
    return Effect.onInterrupt(workers, () => {
      // Unless the policy interrupts at once, an interruption means that the deadline of the stop has passed.
      if (!this.task.policy.interrupts) this.current?.terminate()
      return this.current?.nothingToAwait.await ?? Effect.void
    })
  }

  /** `onFirstStart` is called when the first worker's loop has started, before anyone else hears of it. */
  attach(task: Task, onFirstStart: () => void): void {
    this.task = task
    this.onFirstStart = onFirstStart
    this.inbox.context = task.context
    task.watch(() => task.stopping && this.stop())
  }

  runNow(): void {
    // With no worker to hear of it, the request waits in shared memory for the next.
    if (this.shared.set("runNowPending", 1) === 0) this.sendRequest("readShared")
  }

  private sendRequest(request: "readShared" | Rerun): void {
    if (this.shared.set("requestInFlight", 1) === 0) this.askedAt = processTime()
    this.current?.send(request)
  }

  obey(command: Command): void {
    if (command._tag === "runNow") return this.runNow()
    if (command._tag === "runFor") {
      if (this.ended || (command.once && this.reruns.has(command.scheduledAt))) return
      const rerun = { scheduledAt: command.scheduledAt, askedInPause: this.shared.get("paused") === 1 }
      this.reruns.add(rerun)
      // After a crash, the next worker gets it as its loop starts.
      if (this.crash === undefined) this.sendRequest(rerun)
    } else {
      if (this.shared.set("paused", command._tag === "pause" ? 1 : 0) === 1) this.resumedAt = processTime()
      if (command._tag === "resume") this.reruns.pauseEnded()
      this.current?.send("readShared")
    }
  }

  runAndWait(): Effect.Effect<unknown, unknown> {
    return Effect.suspend(() =>
      this.shared.has(STOP) || this.ended ? Effect.interrupt : this.inbox.nextResult(() => this.runNow())
    )
  }

  readonly awaitIdle: Effect.Effect<void> = this.idleWaits.await((call) => this.askWorkerIfIdle(call))

  /** Between a crash and the next worker the thread counts as idle, unless a `runNow` or a rerun is waiting. */
  private askWorkerIfIdle(call: number): void {
    const isAsked =
      this.shared.get("runNowPending") === 1 || this.reruns.next(this.shared.get("paused") === 1) !== undefined
    if (this.ended || (this.crash !== undefined && !isAsked)) this.becameIdle(call)
    else if (this.crash === undefined) this.current?.send(call)
  }

  becameIdle(call: number): void {
    this.idleWaits.answer(call)
  }

  loopStarted(workerOptions: Started): void {
    const first = this.workerOptions === undefined
    this.workerOptions = workerOptions
    if (first) this.onFirstStart?.()
    this.crash = undefined
    this.shared.set("requestInFlight", 0)
    for (const rerun of this.reruns.all) this.sendRequest(rerun)
    for (const call of this.idleWaits.unanswered) this.askWorkerIfIdle(call)
    const { lastSuccessAt } = this.shared.read()
    if (!Number.isNaN(lastSuccessAt)) this.task.telemetry?.freshSince(this.inbox.context, lastSuccessAt)
    if (!this.task.holdsProcess) this.current?.unref()
    Deferred.doneUnsafe(this.started, Effect.void)
  }

  /** Two reruns may be for the same time. One that began before the pause is not the one that was asked for in it. */
  rerunFinished(scheduledAt: number, beganInPause: boolean): void {
    this.reruns.done(scheduledAt, beganInPause && this.shared.get("paused") === 1)
  }

  /** The worker has logged the fault already. */
  loopFailed(fault: string): void {
    this.fault ??= fault
  }

  workerExited(crash: Crash | undefined): void {
    if (crash === undefined) return this.end()
    if (this.workerOptions === undefined) return this.end(Effect.fail(new ThreadStartError(crash)))
    this.crash = new ThreadCrash(crash)
    const stats = this.shared.read()
    const { runsBegun, failingSince, rerunFor, timeoutFrom, runs } = stats
    // A rerun that has crashed its worker would do the same to the next.
    if (!Number.isNaN(rerunFor)) this.rerunFinished(rerunFor, stats.beganInPause === 1)
    if (this.shared.has(RUNNING) && runsBegun > runs) {
      this.history.crashed(processTime() - timeoutFrom, errorText(Cause.die(this.crash)))
      // The task is failing until a later worker has a success.
      if (Number.isNaN(rerunFor) && Number.isNaN(failingSince))
        this.shared.write({ ...stats, failingSince: Date.now() })
    }
    // A worker whose schedule has ended sets `STOP` itself, so it is not started again either.
    if (this.restart === undefined || this.shared.has(STOP)) return this.giveUp(CRASHED, Cause.die(this.crash))
    this.shared.forgetWorker()
    this.inbox.forgetWorker()
    this.inbox.answerCallers(Exit.die(this.crash))
    for (const call of this.idleWaits.unanswered) this.askWorkerIfIdle(call)
  }

  private awaitRestart(startedAt: number): Effect.Effect<void> {
    const { crash, restart, task } = this
    if (crash === undefined || restart === undefined) return Effect.void
    return restart.wait(crash, startedAt, task).pipe(
      Effect.map((again) => (again ? undefined : this.giveUp(CRASHED, Cause.die(crash)))),
      Effect.catchCause((cause) =>
        Effect.sync(() => this.giveUp(`${CRASHED} and its restart failed`, Cause.combine(Cause.die(crash), cause)))
      )
    )
  }

  private stop(): void {
    if (this.ended) return
    this.shared.stop()
    if (this.current?.alive) this.current.stop(this.task.policy.interrupts)
    else return this.end()
    if (!this.shared.has(OWES_LAST_RUN)) this.inbox.answerCallers(Exit.interrupt(), this.shared.read().runsBegun)
  }

  private giveUp(fault: string, cause: Cause.Cause<unknown>): void {
    if (this.ended) return
    this.fault ??= fault
    log(this.inbox.context, Effect.logError(`Polling ended because ${fault}`, cause))
    this.end()
  }

  /** The order matters, since each step can resume a fiber that goes on to close the scope. */
  private end(start: Effect.Effect<void, ThreadStartError> = Effect.void): void {
    if (this.ended) return
    this.ended = true
    if (this.fault !== undefined && !this.task.stopping) {
      // The fault has been logged already. Failing the task keeps its entry in the registry.
      this.takesFault = true
      this.task.fail(this.fault, Cause.empty)
    }
    for (const { scheduledAt } of this.reruns.takeAll()) {
      const line = `Polling thread has ended without the run for ${timeText(scheduledAt)} that was asked for`
      log(this.inbox.context, Effect.logWarning(line))
    }
    this.allExited.openUnsafe()
    if (this.crash !== undefined && this.fault !== undefined) this.inbox.answerCallers(Exit.die(this.crash))
    this.inbox.end()
    for (const call of this.idleWaits.unanswered) this.becameIdle(call)
    this.current?.nothingToAwait.openUnsafe()
    Deferred.doneUnsafe(this.started, start)
  }
}
