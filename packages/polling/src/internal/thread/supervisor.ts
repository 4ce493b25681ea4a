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
import { LAST_RUN, processTime, RUNNING, type SharedState, STOP } from "./sharedState.ts"
import { type Crash, Thread, type ThreadEvents } from "./thread.ts"

const CRASHED = "its thread crashed"

/** `task` is the ordinary task whose single run is `life`. */
export class Supervisor implements Hooks, ThreadEvents {
  // That run is none to measure or to list. The inbox measures the worker's runs, and `health.ts` lists them.
  readonly worker: { readonly flushes: boolean }
  takesFault: boolean = false

  /** Succeeds when the first worker's loop has started, or when a stop has come first. */
  readonly started: Deferred.Deferred<void, ThreadStartError> = Deferred.makeUnsafe()
  /** Opens when the last worker has exited and all its messages have arrived. */
  readonly gone: Latch.Latch = Latch.makeUnsafe()
  readonly shared: SharedState
  readonly inbox: Inbox
  readonly history: SharedRuns = new SharedRuns()
  /** Each is kept here until a worker has done it, so that neither a crash nor a stop loses one without a word. */
  readonly reruns: Reruns = new Reruns()
  /** Set by `attach`. */
  task!: Task
  /** The newest worker, which may have exited. */
  thread: Thread | undefined = undefined
  /** What the newest worker to start has said of its task. */
  settings: Started | undefined = undefined
  /** From a crash until another worker's loop has started. */
  crash: ThreadCrash | undefined = undefined
  /** What has ended polling for good, in words that hold nothing of the error. */
  fault: string | undefined = undefined
  /** The `processTime` at which the last pause ended. */
  resumedAt: number = -Infinity
  /** The `processTime` of the oldest request for a run that the worker has yet to hear of, if `unheard` is set. */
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

  get life(): Effect.Effect<void> {
    const workers = Effect.gen({ self: this }, function* () {
      while (!this.ended) {
        const startedAt = this.task.timers.monotonic()
        const thread = (this.thread = new Thread(this.shared, this.inbox, this))
        thread.launch(this.spawn)
        // The first worker holds the process until its loop has started, since the caller is waiting for that.
        if (this.settings !== undefined && !this.task.holdsProcess) thread.unref()
        yield* thread.settled.await
        if (this.ended || this.task.stopping) return
        yield* Effect.raceFirst(this.gone.await, this.awaitRestart(startedAt))
      }
    })
    return Effect.onInterrupt(workers, () => {
      // Under any other policy this is the deadline.
      if (!this.task.policy.interrupts) this.thread?.terminate()
      return this.thread?.settled.await ?? Effect.void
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
    if (this.shared.set("requested", 1) === 0) this.ask("look")
  }

  private ask(request: "look" | Rerun): void {
    if (this.shared.set("unheard", 1) === 0) this.askedAt = processTime()
    this.thread?.send(request)
  }

  obey(command: Command): void {
    if (command._tag === "runNow") return this.runNow()
    if (command._tag === "runFor") {
      if (this.ended || (command.once && this.reruns.has(command.scheduledAt))) return
      const rerun = { scheduledAt: command.scheduledAt, askedInPause: this.shared.get("paused") === 1 }
      this.reruns.add(rerun)
      // After a crash, the next worker gets it as its loop starts.
      if (this.crash === undefined) this.ask(rerun)
    } else {
      if (this.shared.set("paused", command._tag === "pause" ? 1 : 0) === 1) this.resumedAt = processTime()
      if (command._tag === "resume") this.reruns.pauseEnded()
      this.thread?.send("look")
    }
  }

  runAndWait(): Effect.Effect<unknown, unknown> {
    return Effect.suspend(() =>
      this.shared.has(STOP) || this.ended ? Effect.interrupt : this.inbox.nextResult(() => this.runNow())
    )
  }

  readonly awaitIdle: Effect.Effect<void> = this.idleWaits.await((call) => this.askIfIdle(call))

  /** After a crash, only what has been asked for is worth the wait for the next worker. */
  private askIfIdle(call: number): void {
    const isAsked =
      this.shared.get("requested") === 1 || this.reruns.next(this.shared.get("paused") === 1) !== undefined
    if (this.ended || (this.crash !== undefined && !isAsked)) this.becameIdle(call)
    else if (this.crash === undefined) this.thread?.send(call)
  }

  becameIdle(call: number): void {
    this.idleWaits.answer(call)
  }

  loopStarted(settings: Started): void {
    const first = this.settings === undefined
    this.settings = settings
    if (first) this.onFirstStart?.()
    this.crash = undefined
    this.shared.set("unheard", 0)
    for (const rerun of this.reruns.all) this.ask(rerun)
    for (const call of this.idleWaits.open) this.askIfIdle(call)
    const { lastSuccessAt } = this.shared.read()
    if (!Number.isNaN(lastSuccessAt)) this.task.telemetry?.freshSince(this.inbox.context, lastSuccessAt)
    if (!this.task.holdsProcess) this.thread?.unref()
    Deferred.doneUnsafe(this.started, Effect.void)
  }

  rerunEnded(scheduledAt: number): void {
    this.reruns.done(scheduledAt, this.shared.get("paused") === 1)
  }

  /** The worker has logged it. */
  loopFailed(fault: string): void {
    this.fault ??= fault
  }

  workerExited(crash: Crash | undefined): void {
    if (crash === undefined) return this.end()
    if (this.settings === undefined) return this.end(Effect.fail(new ThreadStartError(crash)))
    this.crash = new ThreadCrash(crash)
    const figures = this.shared.read()
    const { begun, failingSince, rerunFor, runBegan, runs } = figures
    // A rerun that has crashed its worker would do the same to the next.
    if (!Number.isNaN(rerunFor)) this.rerunEnded(rerunFor)
    if (this.shared.has(RUNNING) && begun > runs) {
      this.history.crashed(processTime() - runBegan, errorText(Cause.die(this.crash)))
      // The task is failing until a later worker has a success.
      if (Number.isNaN(rerunFor) && Number.isNaN(failingSince))
        this.shared.write({ ...figures, failingSince: Date.now() })
    }
    // The flag is set too by a worker whose schedule has ended, and which has nothing to be started again for.
    if (this.restart === undefined || this.shared.has(STOP)) return this.giveUp(CRASHED, Cause.die(this.crash))
    this.shared.forgetWorker()
    this.inbox.forgetWorker()
    this.inbox.turnAway(Exit.die(this.crash))
    for (const call of this.idleWaits.open) this.askIfIdle(call)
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
    if (this.thread?.alive) this.thread.stop(this.task.policy.interrupts)
    else return this.end()
    if (!this.shared.has(LAST_RUN)) this.inbox.turnAway(Exit.interrupt(), this.shared.read().begun)
  }

  private giveUp(fault: string, cause: Cause.Cause<unknown>): void {
    if (this.ended) return
    this.fault ??= fault
    log(this.inbox.context, Effect.logError(`Polling ended because ${fault}`, cause))
    this.end()
  }

  /** Each step can resume a fiber that goes on to close the scope. */
  private end(start: Effect.Effect<void, ThreadStartError> = Effect.void): void {
    if (this.ended) return
    this.ended = true
    if (this.fault !== undefined && !this.task.stopping) {
      // It has been logged. Telling the task keeps its entry in the registry.
      this.takesFault = true
      this.task.fail(this.fault, Cause.empty)
    }
    for (const { scheduledAt } of this.reruns.takeAll()) {
      const line = `Polling thread has ended without the run for ${timeText(scheduledAt)} that was asked for`
      log(this.inbox.context, Effect.logWarning(line))
    }
    this.gone.openUnsafe()
    if (this.crash !== undefined && this.fault !== undefined) this.inbox.turnAway(Exit.die(this.crash))
    this.inbox.end()
    for (const call of this.idleWaits.open) this.becameIdle(call)
    this.thread?.settled.openUnsafe()
    Deferred.doneUnsafe(this.started, start)
  }
}
