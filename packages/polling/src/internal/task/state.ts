// The state of one task. Everything that steers a task sets a field here and calls `wake`; the loop does the rest.
import type * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Inspectable from "effect/Inspectable"
import { pipeArguments } from "effect/Pipeable"
import type { UserCode } from "./userCode.ts"
import type { Deadline } from "./deadline.ts"
import type { Waiter, WaitList } from "../runtime/waitList.ts"
import type { TaskSchedule } from "../time/stepper.ts"
import type { Policy } from "../options/policy.ts"
import type { Telemetry } from "../telemetry/telemetry.ts"
import { type Timers, timersOf } from "../time/timers.ts"

export const TypeId = "~effect-polling/PollingTask"

export type AnyExit = Exit.Exit<unknown, unknown>

export type State = "running" | "sleeping" | "paused" | "stopping" | "stopped"

/** The scope or group that a task belongs to. */
export interface Owner {
  /** Set for a group: the context in which it reports on several tasks at once. */
  readonly groupContext?: Context.Context<never>
  /** May the task begin a run now? After a no, the owner wakes the task when it may, or stops it. */
  admit(task: Task): boolean
  /** The task has run, or no longer wants to. Safe to call at any time. */
  release(task: Task): void
  ended(task: Task): void
}

/** The options that most tasks leave out, in one object so that those tasks do not pay for the fields. */
export interface Extras {
  readonly timeout?: number | undefined
  readonly onFailure?: ((cause: Cause.Cause<unknown>) => Effect.Effect<unknown, unknown, unknown>) | undefined
  readonly telemetry?: Telemetry | undefined
  /** Wraps the task's schedule, and every schedule that `reschedule` gives it later. */
  readonly adapt?: TaskSchedule.Adapter | undefined
}

export interface Settings {
  readonly effect: Effect.Effect<unknown, unknown, unknown>
  readonly context: Context.Context<never>
  readonly schedule: TaskSchedule
  readonly policy: Policy
  readonly extras: Extras | undefined
  readonly owner: Owner | undefined
  readonly key: unknown
}

export class Task extends Inspectable.Class implements Waiter<Task> {
  readonly effect: Effect.Effect<unknown, unknown, unknown>
  readonly policy: Policy
  readonly extras: Extras | undefined
  readonly owner: Owner | undefined
  readonly key: unknown
  readonly timers: Timers
  context: Context.Context<never>
  schedule: TaskSchedule

  /** The loop and its fiber. Both are set before anything else can reach the task. */
  loop!: Effect.Effect<unknown, unknown>
  fiber!: Fiber.Fiber<unknown, unknown>
  /** The run in flight, from its first step to the end of `onFailure`. */
  run: UserCode | undefined = undefined
  /** The computation of the next interval, while there is one. */
  nextDelayCode: UserCode | undefined = undefined
  /** The `AbortSignal` that a run asked for last. */
  controller: AbortController | undefined = undefined

  due: boolean = false
  requested: boolean = false
  paused: boolean = false
  stopping: boolean = false
  /** What `join` gives, once the schedule has ended or died. */
  outcome: AnyExit | undefined = undefined
  deadline: Deadline | undefined = undefined

  // Times on the monotonic clock, in milliseconds.
  dueAt: number = NaN
  startedAt: number = NaN
  endedAt: number = NaN

  runs: number = 0
  failures: number = 0
  consecutiveFailures: number = 0
  lastExit: AnyExit | undefined = undefined
  /** By the wall clock. `NaN` before the first success. */
  lastSuccessAt: number = NaN

  waitingIn: WaitList<Task> | undefined = undefined
  ahead: Task | undefined = undefined
  behind: Task | undefined = undefined

  /** Resumes the parked loop. */
  resume: ((next: Effect.Effect<unknown, unknown>) => void) | undefined = undefined
  private watchers: Set<() => void> | undefined = undefined

  constructor(settings: Settings) {
    super()
    this.effect = settings.effect
    this.policy = settings.policy
    this.extras = settings.extras
    this.owner = settings.owner
    this.key = settings.key
    this.timers = timersOf(Context.get(settings.context, Clock.Clock))
    this.context = settings.context
    this.schedule = settings.schedule
  }

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  get name(): string | undefined {
    return this.extras?.telemetry?.name
  }

  get ended(): boolean {
    return this.fiber.pollUnsafe() !== undefined
  }

  /** The task wants to begin a run. Only its owner can still say no. */
  get ready(): boolean {
    if (this.stopping || this.nextDelayCode !== undefined || this.outcome !== undefined) return false
    return this.requested || (this.due && !this.paused)
  }

  get state(): State {
    if (this.stopping) return this.ended ? "stopped" : "stopping"
    if (this.run !== undefined) return "running"
    return this.paused ? "paused" : "sleeping"
  }

  /** Has a parked loop look at the state again. One that is not parked looks anyway, before it parks. */
  wake(): void {
    const resume = this.resume
    this.resume = undefined
    resume?.(this.loop)
  }

  /** Calls `watcher` when a run begins or ends, when the loop parks, at the stop signal, and at the end. */
  watch(watcher: () => void): () => void {
    const watchers = (this.watchers ??= new Set())
    watchers.add(watcher)
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) this.watchers = undefined
    }
  }

  notify(): void {
    // A copy, because a watcher may resume a fiber that watches again.
    if (this.watchers !== undefined) for (const watcher of Array.from(this.watchers)) watcher()
  }

  waitUntil(condition: () => boolean): Effect.Effect<void> {
    return Effect.callback((resume) => {
      if (condition()) return resume(Effect.void)
      const unwatch = this.watch(() => {
        if (!condition()) return
        unwatch()
        resume(Effect.void)
      })
      return Effect.sync(unwatch)
    })
  }

  pipe(): unknown {
    return pipeArguments(this, arguments)
  }

  toJSON(): unknown {
    return { _id: "PollingTask", name: this.name, state: this.state, runs: this.runs, failures: this.failures }
  }
}
