// The state of one polled value. It watches its task, so a load counts only once the loop has recorded its outcome.
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Equivalence } from "effect/Equivalence"
import * as Inspectable from "effect/Inspectable"
import * as Option from "effect/Option"
import { pipeArguments } from "effect/Pipeable"
import { InvalidOption, Stale } from "../../PollingError.ts"
import { tasksAround } from "../task/userCode.ts"
import { runNow } from "../task/control.ts"
import { tellToStop } from "../task/stop.ts"
import type { AnyExit, Task } from "../task/state.ts"

export const TypeId = "~effect-polling/PolledValue"

type Outcome = Deferred.Deferred<unknown, unknown>

export class Value extends Inspectable.Class {
  /** Set before the first load. */
  task!: Task
  /** The last good value. Without an `initial` there is none until the first load, and nobody has a handle. */
  current: Option.Option<unknown>
  private readonly maxAge: number
  private readonly equivalence: Equivalence<unknown>
  /** When `current` was loaded, on the monotonic clock. */
  private loadedAt: number = NaN
  private lastCause: Cause.Cause<unknown> | undefined = undefined
  private runsSeen: number = 0
  /** What the callers of `refresh` wait for: the load in flight, and the one that has yet to begin. */
  private thisLoad: Outcome | undefined = undefined
  private nextLoad: Outcome | undefined = undefined

  constructor(initial: unknown, maxAge: number, equivalence: Equivalence<unknown>) {
    super()
    this.current = Option.fromUndefinedOr(initial)
    this.maxAge = maxAge
    this.equivalence = equivalence
  }

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  /** Call it before anything else watches the task, so that every other watcher sees the value up to date. */
  follow(task: Task): void {
    this.task = task
    this.loadedAt = task.timers.monotonic()
    task.watch(() => {
      if (task.runs > this.runsSeen && task.lastExit !== undefined) {
        this.runsSeen = task.runs
        this.loadEnded(task.lastExit)
      }
      if (task.stopping && this.nextLoad !== undefined) Deferred.doneUnsafe(this.nextLoad, Effect.interrupt)
    })
  }

  loadBegan(): void {
    this.thisLoad = this.nextLoad
    this.nextLoad = undefined
  }

  private loadEnded(exit: AnyExit): void {
    const waiting = this.thisLoad
    this.thisLoad = undefined
    if (exit._tag === "Success") {
      this.current = Option.some(exit.value)
      this.loadedAt = this.task.timers.monotonic()
      this.lastCause = undefined
    } else if (!(this.task.stopping && Cause.hasInterruptsOnly(exit.cause))) {
      this.lastCause = exit.cause
    }
    // A first load that fails is the last.
    if (this.current._tag === "None") tellToStop([this.task])
    if (waiting !== undefined) Deferred.doneUnsafe(waiting, exit)
  }

  /** It is called in the loop, which a comparison that throws must not end. In doubt, readers hear of the value. */
  same(a: unknown, b: unknown): boolean {
    try {
      return this.equivalence(a, b)
    } catch {
      return false
    }
  }

  get(): Effect.Effect<unknown, Stale> {
    const age = this.maxAge === Infinity ? 0 : this.task.timers.since(this.loadedAt)
    if (age < this.maxAge) return Effect.succeed(Option.getOrUndefined(this.current))
    return Effect.fail(
      new Stale({
        age: Duration.millis(age),
        maxAge: Duration.millis(this.maxAge),
        lastCause: Option.fromUndefinedOr(this.lastCause),
        task: this.task.name
      })
    )
  }

  refresh(): Effect.Effect<unknown, unknown> {
    return Effect.withFiber((fiber) => {
      if (this.task.stopping) return Effect.interrupt
      if (tasksAround(fiber).includes(this.task)) {
        throw new InvalidOption({
          option: "caller of refresh",
          value: "the value's own task, which would wait for itself",
          expected: "the request to PollingTask.runNow(value.task), which does not wait"
        })
      }
      const load = (this.nextLoad ??= Deferred.makeUnsafe())
      runNow(this.task)
      // The loop resumes its watchers from within its own step. Yielding lets it finish that step first.
      return Effect.flatMap(Effect.exit(Deferred.await(load)), (exit) => Effect.andThen(Effect.yieldNow, exit))
    })
  }

  pipe(): unknown {
    return pipeArguments(this, arguments)
  }

  /** Without the value itself, which is often a secret. */
  toJSON(): unknown {
    return { _id: "PolledValue", task: this.task.toJSON() }
  }
}
