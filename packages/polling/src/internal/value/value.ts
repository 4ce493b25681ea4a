// The state of one polled value. It hosts its task, so a load counts only once the loop has counted its run.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Equivalence } from "effect/Equivalence"
import * as Inspectable from "effect/Inspectable"
import * as Option from "effect/Option"
import { pipeArguments } from "effect/Pipeable"
import { Stale } from "../../PollingError.ts"
import { runAndWait } from "../task/control.ts"
import type { Hooks } from "../task/hooks.ts"
import type { Task } from "../task/state.ts"
import { tellToStop } from "../task/stop.ts"
import type { AnyExit } from "../schedule/spec.ts"
import type { SourceState } from "./sourceState.ts"

export const TypeId = "~effect-polling/PolledValue"

export class Value extends Inspectable.Class implements Hooks {
  /** Set before the first load. */
  task!: Task
  /** The last good value. Without an `initial` there is none until the first load, and nobody has a handle. */
  current: Option.Option<unknown>
  /** Where `maxAge` is a function: what it gave for the newest result, in milliseconds. */
  resultMaxAge: number | undefined = undefined
  /**
   * The context of the caller of `make`, while it waits for the first load. That load is a part of its transaction, since
   * it may otherwise wait for the very connection that the caller holds.
   */
  callerContext: Context.Context<never> | undefined = undefined
  /** True without an `initial`: the caller of `make` is waiting, so neither a cron nor `lastRunAt` holds the load back. */
  readonly runsAtStart: boolean
  /** `initial` is `null`, which the user's functions of a loaded value need not expect. */
  private readonly beganEmpty: boolean
  private readonly sources: SourceState
  private readonly equivalence: Equivalence<unknown>
  private lastCause: Cause.Cause<unknown> | undefined = undefined
  /**
   * When the last load began, by the wall clock and on the monotonic one. Before the first they are `NaN`, for the
   * reason at the top of `task/state.ts`.
   */
  private loadBeganAt: number = NaN
  private loadBeganAtMonotonic: number = NaN

  constructor(initial: unknown, sources: SourceState, equivalence: Equivalence<unknown>) {
    super()
    this.current = Option.fromUndefinedOr(initial)
    this.runsAtStart = initial === undefined
    this.beganEmpty = initial === null
    this.sources = sources
    this.equivalence = equivalence
  }

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  get holdsValue(): boolean {
    return true
  }

  runCounted(exit: AnyExit): void {
    const { run } = this.task
    this.loadBeganAt = run?.startedAt ?? NaN
    this.loadBeganAtMonotonic = run?.beganAt ?? NaN
    this.callerContext = undefined
    if (exit._tag === "Success") {
      const age = this.task.age
      if (age !== undefined && this.resultMaxAge !== undefined) age.max = this.resultMaxAge
      this.current = Option.some(exit.value)
      this.lastCause = undefined
    } else if (!(this.task.stopping && Cause.hasInterruptsOnly(exit.cause))) {
      this.lastCause = exit.cause
    }
    // A first load that fails is the last.
    if (this.current._tag === "None") tellToStop([this.task], false)
  }

  /** The caller of `make` gets the failure of a first load. */
  takesFailure(): boolean {
    return this.current._tag === "None"
  }

  serverDelay(): number {
    return this.sources.serverDelay()
  }

  /** It is called in the loop, which a comparison that throws must not end. In doubt, readers hear of the value. */
  areEquivalent(a: unknown, b: unknown): boolean {
    if (this.beganEmpty && (a === null || b === null)) return a === b
    try {
      return this.equivalence(a, b)
    } catch {
      return false
    }
  }

  get(): Effect.Effect<unknown, Stale> {
    const age = this.task.age
    if (age === undefined || age.current < age.max) return Effect.succeed(Option.getOrUndefined(this.current))
    return Effect.fail(
      new Stale({
        age: Duration.millis(age.current),
        maxAge: Duration.millis(age.max),
        lastCause: Option.fromUndefinedOr(this.lastCause),
        task: this.task.name
      })
    )
  }

  refresh(): Effect.Effect<unknown, unknown> {
    return runAndWait(this.task, "refresh")
  }

  refreshIfOlder(millis: number): Effect.Effect<unknown, unknown> {
    const { task } = this
    if (!task.mayRunAgain) return this.get()
    const underWay = task.run?.counted === false || task.requested
    // Only the wall clock counts a suspend, and only the monotonic one never steps back.
    const since = Math.max(task.timers.monotonic() - this.loadBeganAtMonotonic, task.timers.wall() - this.loadBeganAt)
    const tooSoon = since < millis || this.serverDelay() > 0
    if (tooSoon && !underWay) return this.get()
    // A stop that takes the load away must not take the caller's answer with it.
    return Effect.catchCause(runAndWait(task, "refreshIfOlder"), (cause) =>
      Cause.hasInterruptsOnly(cause) && (task.stopping || !task.mayRunAgain) ? this.get() : Effect.failCause(cause)
    )
  }

  pipe(): unknown {
    return pipeArguments(this, arguments)
  }

  /** Without the value itself, which is often a secret. */
  toJSON(): unknown {
    return { _id: "PolledValue", task: this.task.toJSON() }
  }
}
