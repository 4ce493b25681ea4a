// In the worker: owns the one loop, and lets shared memory say whether a run may begin.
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
import { type Left, SharedProgress } from "./sharedProgress.ts"
import type { Hooks } from "../task/hooks.ts"
import { type Options, requireSchedule, start } from "../task/start.ts"
import { tellToStop } from "../task/stop.ts"
import type { Container, Task } from "../task/state.ts"
import type { Run } from "../telemetry/history.ts"
import { describe } from "../schedule/schedules.ts"
import { LAST_RUN, LOADED, SharedState, RUNNING, SERVICES, STOP } from "./sharedState.ts"
import { refuseParentsOptions } from "./options.ts"
import { Outbox } from "./outbox.ts"
import { pack } from "./pack.ts"
import { type Command, type WorkerInit, type Notice, PULSE, seal } from "./protocol.ts"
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
  private readonly forNextWorker: SharedProgress | undefined
  private main: Fiber.Fiber<unknown, unknown> | undefined = undefined
  private task: Task | undefined = undefined
  private schedule: CadenceSpec | undefined = undefined
  private announced: boolean = false
  private flushing: boolean = false

  constructor(port: MessagePort, init: WorkerInit) {
    this.port = port
    this.init = init
    this.shared = new SharedState(init.buffer)
    this.forNextWorker = init.progress && new SharedProgress(init.progress)
    this.outbox = new Outbox(init, this.shared, (notice) => this.post(notice))
  }

  launch(effect: AnyEffect, options: RunnerOptions): void {
    // Later, so that the rest of the file has loaded, or thrown, before a first run that may block.
    setImmediate(() => {
      if (!this.shared.claim(options?.layer === undefined ? LOADED : LOADED | SERVICES)) return
      this.port.on("message", (command: Command) => this.obey(command))
      const polling = Effect.suspend(() => this.poll(effect, options))
      this.main = Effect.runFork(options?.layer === undefined ? polling : Effect.provide(polling, options.layer))
      this.main.addObserver((exit) => this.finish(exit))
    })
  }

  admit(task: Task): boolean {
    if (this.shared.has(STOP) && !task.owesFlushRun) return false
    this.followPause(task)
    if (!task.wantsToRun) return false
    // A run answers every request so far, including those whose message has yet to arrive, unless it is a
    // rerun. That comes first, so a caller who has seen this run begin is sure of another.
    const { rerunIsNext } = task
    if (!rerunIsNext) this.shared.set("requested", 0)
    this.outbox.runIsNext(task, task.dueFor !== undefined && !rerunIsNext)
    if (task.owesFlushRun) {
      // Half of the deadline counts from the parent's signal, however long a run has kept this thread from hearing it.
      if (!this.flushing) beginFlush(task, task.timers.monotonic() - this.shared.sinceStop)
      this.flushing = true
      this.shared.raise(RUNNING)
      this.shared.clear(LAST_RUN)
    } else if (!this.shared.claim(RUNNING)) {
      return false
    }
    this.announce(task)
    return true
  }

  release(task: Task): void {
    // Before `attach` the task has yet to take over the figures of the last worker.
    if (this.task === undefined) return
    this.leaveRecord(task)
    this.outbox.update(task)
    if (task.owesFlushRun) this.shared.raise(LAST_RUN)
    this.shared.clear(RUNNING)
  }

  runCounted(_: AnyExit, run: Run): void {
    if (this.task !== undefined) this.outbox.runCounted(this.task, run)
  }

  rerunEnded(scheduledAt: number): void {
    this.post({ _tag: "RerunEnded", scheduledAt })
  }

  ended(task: Task): void {
    this.announce(task)
    if (task.fault !== undefined) this.post({ _tag: "Fault", fault: task.fault })
    this.shared.claim(STOP)
    this.release(task)
    this.shared.clear(LAST_RUN)
  }

  private poll(effect: AnyEffect, options: RunnerOptions): Effect.Effect<unknown> {
    requireSchedule(options)
    refuseParentsOptions(options)
    const { onFailure } = options
    const { flushWithin } = this.init
    this.schedule = describe("schedule", options.schedule)
    // Of the parent's policy, only the last runs are this side's to see to.
    const policy = { ...readPolicy(undefined), flushes: flushWithin !== undefined, deadline: flushWithin }
    const attach = (task: Task): Effect.Effect<void> =>
      Effect.sync(() => {
        this.task = task
        this.outbox.taskBegins(task)
        if (policy.flushes) this.shared.raise(LAST_RUN)
        task.watch(() => this.outbox.update(task))
      })
    const timeFirstRun = (task: Task, scheduleByOptions: () => void): void => {
      const left = this.forNextWorker?.read()
      if (left !== undefined) return this.goOnFrom(left, task, options)
      scheduleByOptions()
      if (options.lastRunAt !== undefined) this.outbox.countsFromLastRun(task)
    }
    // A task or a callback of the wrong type is left for `start` to refuse.
    const started = start(
      Effect.isEffect(effect) ? this.asRun(effect) : effect,
      {
        ...options,
        name: this.init.name ?? options.name,
        onFailure: typeof onFailure === "function" ? (cause) => this.checked(onFailure(cause)) : onFailure
      },
      { container: this, hooks: this, policy, attach, timeFirstRun, readWakeOn, ownOptions: ["layer"] }
    )
    return Effect.flatMap(started, (task) => {
      // A request may have been made while there was no worker, or no task in it.
      this.obey("look")
      this.announce(task)
      return Fiber.await(task.fiber)
    })
  }

  /** Times the task by the record that the last worker has left, and by its own `initialDelay`. */
  private goOnFrom({ inRun, label, stored }: Left, task: Task, options: Options): void {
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

  private leaveRecord({ progress, run, schedule, stopping, timers }: Task): void {
    if (this.forNextWorker === undefined || stopping || isUntimed(progress)) return
    const now = { monotonic: timers.monotonic(), wall: timers.wall() }
    const stored = snapshot(schedule, progress, now)
    this.forNextWorker.write({ label: this.schedule?.label ?? "", stored, inRun: run !== undefined })
  }

  private asRun(effect: AnyEffect): AnyEffect {
    const checked = this.checked(effect)
    return Effect.suspend(() => {
      const { task } = this
      if (task?.run !== undefined) {
        this.leaveRecord(task)
        this.outbox.runBegins(task, task.run)
      }
      return checked
    })
  }

  /** Gives `effect` a checker that does not wait for the stop's message, which blocking code would never receive. */
  private checked(effect: AnyEffect): AnyEffect {
    const catchUp = (): void => {
      if (this.shared.has(STOP) && this.task?.stopping === false) stop(this.task)
    }
    return Effect.updateService(effect, CurrentChecker, (checker) => ({
      // It stays the run's own checker to whatever asks, such as `waitFor`.
      __proto__: checker,
      isRunning: () => {
        catchUp()
        return checker.isRunning()
      },
      scheduledAt: checker.scheduledAt,
      get signal(): AbortSignal {
        catchUp()
        return checker.signal
      }
    }))
  }

  private obey(command: Command): void {
    const task = this.task
    if (typeof command === "number") return this.tellWhenIdle(command)
    this.shared.set("unheard", 0)
    if (command === "more") return this.outbox.flush()
    if (typeof command === "object") {
      if (task === undefined || this.shared.has(STOP)) return
      this.followPause(task)
      return task.runFor(command.scheduledAt, command.askedInPause)
    }
    if (command === "look") {
      if (task !== undefined) this.followPause(task)
      return this.shared.get("requested") === 1 ? task?.request() : undefined
    }
    const pulse = (): number => this.shared.add("pulse", 1)
    pulse()
    setInterval(pulse, PULSE)
    if (task === undefined) return this.main?.interruptUnsafe()
    stop(task)
    if (command === "interrupt") task.run?.abort()
  }

  /** Without a task it does not answer: the parent asks again when the loop has started. */
  private tellWhenIdle(call: number): void {
    if (this.task !== undefined)
      Effect.runFork(awaitWork([this.task])).addObserver(() => this.post({ _tag: "Idle", call }))
  }

  private followPause(task: Task): void {
    const paused = this.shared.get("paused") === 1
    if (paused !== task.paused) task[paused ? "pause" : "resume"]()
  }

  private announce({ age, name, timeout }: Task): void {
    if (this.announced) return
    this.announced = true
    this.post({ _tag: "Started", name, schedule: this.schedule?.words ?? "", timeout, maxAge: age?.max })
  }

  private finish(exit: Exit.Exit<unknown, unknown>): void {
    this.outbox.flush(Infinity)
    const failed = exit._tag === "Failure" && !(this.shared.has(STOP) && Cause.hasInterruptsOnly(exit.cause))
    this.post(failed ? { _tag: "Failed", error: pack(Cause.squash(exit.cause)) } : { _tag: "Finished" })
    this.shared.clear(SERVICES)
    exitWhenFlushed()
  }

  private post(notice: Notice): void {
    this.port.postMessage(seal(notice))
  }
}

const stop = (task: Task): void => {
  // The parent logs those that are left, since it knows of any whose message is still on its way.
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

/** Node cannot copy one of Effect's errors out of a worker that it has crashed, so the parent is told by a notice. */
export const reportUncaught = (port: MessagePort): void => {
  process.on("uncaughtExceptionMonitor", (error) => {
    if (process.listenerCount("uncaughtException") > 0 || process.hasUncaughtExceptionCaptureCallback()) return
    port.postMessage(seal({ _tag: "Failed", error: pack(error) }))
  })
}
