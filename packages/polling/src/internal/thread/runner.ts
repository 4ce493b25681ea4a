// In the worker: starts the one task, and is its `Container`. Shared memory says whether a run may begin.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Layer from "effect/Layer"
import type { MessagePort } from "node:worker_threads"
import { CurrentChecker } from "../task/userCode.ts"
import { readPolicy } from "../options/policy.ts"
import { beginFlush } from "../task/flush.ts"
import { readInitialDelay, readLastRunAt, withInitialDelay } from "../task/firstRun.ts"
import { awaitWork } from "../task/idle.ts"
import { scheduleNextRun } from "../task/nextRun.ts"
import { restoreProgress } from "../task/stored.ts"
import type { AnyExit, CadenceSpec } from "../schedule/spec.ts"
import { countFrom, dropCrashedRun, isUntimed, postpone } from "../schedule/progress.ts"
import { snapshot } from "../schedule/snapshot.ts"
import { type SavedProgress, SharedProgress } from "./sharedProgress.ts"
import type { Hooks } from "../task/hooks.ts"
import { type Options, requireSchedule, start } from "../task/start.ts"
import { tellToStop } from "../task/stop.ts"
import type { Container, Task } from "../task/state.ts"
import type { Run } from "../telemetry/history.ts"
import { describe } from "../schedule/schedules.ts"
import { OWES_LAST_RUN, LOADED, SharedState, RUNNING, HAS_SERVICES, STOP } from "./sharedState.ts"
import { refuseParentsOptions } from "./options.ts"
import { Outbox } from "./outbox.ts"
import { pack } from "./pack.ts"
import { type ToWorker, type WorkerInit, type ToParent, PULSE_EVERY, wrapMessage } from "./protocol.ts"
import { readWakeOn } from "./wakeOn.ts"

type AnyEffect = Effect.Effect<unknown, unknown, unknown>

/** The runner's options with their type parameters erased. */
export interface RunnerOptions extends Options {
  readonly layer?: Layer.Layer<never, unknown> | undefined
}

export class Runner implements Container, Hooks {
  readonly watchedFromOutside: boolean = true
  readonly open: boolean = true
  private readonly port: MessagePort
  private readonly init: WorkerInit
  private readonly shared: SharedState
  private readonly outbox: Outbox
  private readonly sharedProgress: SharedProgress | undefined
  private main: Fiber.Fiber<unknown, unknown> | undefined = undefined
  private task: Task | undefined = undefined
  private schedule: CadenceSpec | undefined = undefined
  private startReported: boolean = false
  private flushing: boolean = false

  constructor(port: MessagePort, init: WorkerInit) {
    this.port = port
    this.init = init
    this.shared = new SharedState(init.stateBuffer)
    this.sharedProgress = init.progressBuffer && new SharedProgress(init.progressBuffer)
    this.outbox = new Outbox(init, this.shared, (message) => this.post(message))
  }

  launch(effect: AnyEffect, options: RunnerOptions): void {
    // Later, so that the rest of the file has loaded, or thrown, before a first run that may block.
    setImmediate(() => {
      if (!this.shared.raiseUnlessStopped(options?.layer === undefined ? LOADED : LOADED | HAS_SERVICES)) return
      this.port.on("message", (message: ToWorker) => this.obey(message))
      const polling = Effect.suspend(() => this.runTask(effect, options))
      this.main = Effect.runFork(options?.layer === undefined ? polling : Effect.provide(polling, options.layer))
      this.main.addObserver((exit) => this.finish(exit))
    })
  }

  admit(task: Task): boolean {
    if (this.shared.has(STOP) && !task.owesFlushRun) return false
    this.followPause(task)
    if (!task.wantsToRun) return false
    // Any run but a rerun serves every `runNow` so far, even one whose message has not arrived. The flag is cleared
    // before the run is published, so a caller who sees this run and then calls `runNow` gets another.
    const { rerunIsNext } = task
    if (!rerunIsNext) this.shared.set("runNowPending", 0)
    this.outbox.runIsNext(task, task.dueFor !== undefined && !rerunIsNext)
    if (task.owesFlushRun) {
      // Half of the deadline counts from the parent's signal, however long a run has kept this thread from hearing it.
      if (!this.flushing) beginFlush(task, task.timers.monotonic() - this.shared.sinceStop)
      this.flushing = true
      this.shared.raise(RUNNING)
      this.shared.clear(OWES_LAST_RUN)
    } else if (!this.shared.raiseUnlessStopped(RUNNING)) {
      return false
    }
    this.reportStart(task)
    return true
  }

  release(task: Task): void {
    // Before `attach`, the task does not have the stats of the last worker yet, and must not overwrite them.
    if (this.task === undefined) return
    this.saveProgress(task)
    this.outbox.update(task)
    if (task.owesFlushRun) this.shared.raise(OWES_LAST_RUN)
    this.shared.clear(RUNNING)
  }

  runCounted(_: AnyExit, run: Run): void {
    if (this.task !== undefined) this.outbox.runCounted(this.task, run)
  }

  rerunEnded(scheduledAt: number): void {
    this.outbox.rerunEnded(scheduledAt)
  }

  ended(task: Task): void {
    this.reportStart(task)
    if (task.fault !== undefined) this.post({ _tag: "Fault", fault: task.fault })
    this.shared.raiseUnlessStopped(STOP)
    this.release(task)
    this.shared.clear(OWES_LAST_RUN)
  }

  private runTask(effect: AnyEffect, options: RunnerOptions): Effect.Effect<unknown> {
    requireSchedule(options)
    refuseParentsOptions(options)
    const { onFailure } = options
    const { flushWithin } = this.init
    this.schedule = describe("schedule", options.schedule)
    // The parent enforces the shutdown policy. The worker only makes the last runs of `flushWithin`.
    const policy = { ...readPolicy(undefined), flushes: flushWithin !== undefined, deadline: flushWithin }
    const attach = (task: Task): Effect.Effect<void> =>
      Effect.sync(() => {
        this.task = task
        this.outbox.taskBegins(task)
        if (policy.flushes) this.shared.raise(OWES_LAST_RUN)
        task.watch(() => this.outbox.update(task))
      })
    const timeFirstRun = (task: Task, scheduleByOptions: () => void): void => {
      const saved = this.sharedProgress?.read()
      if (saved !== undefined) return this.resumeFrom(saved, task, options)
      scheduleByOptions()
      if (options.lastRunAt !== undefined) this.outbox.countsFromLastRun(task)
    }
    // A task or a callback of the wrong type is left for `start` to refuse.
    const started = start(
      Effect.isEffect(effect) ? this.asRun(effect) : effect,
      {
        ...options,
        name: this.init.name ?? options.name,
        onFailure: typeof onFailure === "function" ? (cause) => this.withSharedChecker(onFailure(cause)) : onFailure
      },
      { container: this, hooks: this, policy, attach, timeFirstRun, readWakeOn, ownOptions: ["layer"] }
    )
    return Effect.flatMap(started, (task) => {
      // A request may have been made while there was no worker, or no task in it.
      this.obey("readShared")
      this.reportStart(task)
      return Fiber.await(task.fiber)
    })
  }

  /** Times the task by the record that the last worker has left, and by its own `initialDelay`. */
  private resumeFrom({ inRun, label, stored }: SavedProgress, task: Task, options: Options): void {
    const paused = this.shared.get("paused") === 1
    restoreProgress(task, { stored, paused, sameSchedule: label === this.schedule?.label }, task.now())
    const { progress, schedule } = task
    if (inRun) dropCrashedRun(schedule, progress, task.now())
    const lastRunAt = readLastRunAt(options.lastRunAt, undefined)
    if (inRun && lastRunAt !== undefined && progress.reason === "interval") {
      const now = task.now()
      const latest = Math.max(lastRunAt, task.lastSuccessAt || lastRunAt)
      countFrom(schedule, progress, Math.min(latest, now.wall), now)
    }
    this.followPause(task)
    withInitialDelay(task, readInitialDelay(options.initialDelay), (delay) => {
      const now = task.now()
      postpone(progress, delay, now)
      scheduleNextRun(task, now)
    })
  }

  /** Stores the record of what is due in shared memory, so that the next worker can go on from it after a crash. */
  private saveProgress({ progress, run, schedule, stopping, timers }: Task): void {
    if (this.sharedProgress === undefined || stopping || isUntimed(progress)) return
    const now = { monotonic: timers.monotonic(), wall: timers.wall() }
    const stored = snapshot(schedule, progress, now)
    this.sharedProgress.write({ label: this.schedule?.label ?? "", stored, inRun: run !== undefined })
  }

  /** Wraps the user's effect, so that the start of each run is in shared memory before its code can block or crash. */
  private asRun(effect: AnyEffect): AnyEffect {
    const checked = this.withSharedChecker(effect)
    return Effect.suspend(() => {
      const { task } = this
      if (task?.run !== undefined) {
        this.saveProgress(task)
        this.outbox.runBegins(task, task.run)
      }
      return checked
    })
  }

  /** Gives `effect` a checker that does not wait for the stop's message, which blocking code would never receive. */
  private withSharedChecker(effect: AnyEffect): AnyEffect {
    const observeStop = (): void => {
      if (this.shared.has(STOP) && this.task?.stopping === false) stop(this.task)
    }
    return Effect.updateService(effect, CurrentChecker, (checker) => ({
      // It stays the run's own checker to whatever asks, such as `waitFor`.
      __proto__: checker,
      isRunning: () => {
        observeStop()
        return checker.isRunning()
      },
      scheduledAt: checker.scheduledAt,
      get signal(): AbortSignal {
        observeStop()
        return checker.signal
      }
    }))
  }

  private obey(message: ToWorker): void {
    const task = this.task
    if (typeof message === "number") return this.tellWhenIdle(message)
    this.shared.set("requestInFlight", 0)
    if (message === "sendReports") return this.outbox.sendBacklog()
    if (typeof message === "object") {
      if (task === undefined || this.shared.has(STOP)) return
      this.followPause(task)
      return task.runFor(message.scheduledAt, message.askedInPause)
    }
    if (message === "readShared") {
      if (task !== undefined) this.followPause(task)
      return this.shared.get("runNowPending") === 1 ? task?.request() : undefined
    }
    const pulse = (): number => this.shared.add("pulse", 1)
    pulse()
    setInterval(pulse, PULSE_EVERY)
    if (task === undefined) return this.main?.interruptUnsafe()
    stop(task)
    if (message === "interrupt") task.run?.abort()
  }

  /**
   * Answers when the present work is done. If there is no task yet, the parent asks again once the loop has started.
   */
  private tellWhenIdle(call: number): void {
    if (this.task !== undefined)
      Effect.runFork(awaitWork([this.task])).addObserver(() => this.post({ _tag: "Idle", call }))
  }

  private followPause(task: Task): void {
    const paused = this.shared.get("paused") === 1
    if (paused !== task.paused) task[paused ? "pause" : "resume"]()
  }

  private reportStart({ age, name, timeout }: Task): void {
    if (this.startReported) return
    this.startReported = true
    this.post({ _tag: "Started", name, schedule: this.schedule?.words ?? "", timeout, maxAge: age?.max })
  }

  private finish(exit: Exit.Exit<unknown, unknown>): void {
    this.outbox.sendBacklog(Infinity)
    const failed = exit._tag === "Failure" && !(this.shared.has(STOP) && Cause.hasInterruptsOnly(exit.cause))
    this.post(failed ? { _tag: "Failed", error: pack(Cause.squash(exit.cause)) } : { _tag: "Finished" })
    this.shared.clear(HAS_SERVICES)
    exitWhenFlushed()
  }

  private post(message: ToParent): void {
    this.port.postMessage(wrapMessage(message))
  }
}

const stop = (task: Task): void => {
  // The parent logs the reruns that are left, since it also knows of those whose message is still on its way.
  task.reruns?.takeAll()
  tellToStop([task])
}

/** Ends this thread, whatever timers and sockets its code has left open, once the parent has taken its output. */
const exitWhenFlushed = (): void => {
  setTimeout(() => {
    if (process.stdout.writableLength + process.stderr.writableLength === 0) process.exit(0)
    exitWhenFlushed()
  })
}

/** Node cannot copy one of Effect's errors out of a worker that it has crashed, so the parent is told by a message. */
export const reportUncaught = (port: MessagePort): void => {
  process.on("uncaughtExceptionMonitor", (error) => {
    if (process.listenerCount("uncaughtException") > 0 || process.hasUncaughtExceptionCaptureCallback()) return
    port.postMessage(wrapMessage({ _tag: "Failed", error: pack(error) }))
  })
}
