// How a cluster's task runs and is timed: the options of a layer, or of one row of `layerKeyedBy`.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { optionalInterval } from "../options/interval.ts"
import type { Policy } from "../options/policy.ts"
import { type InitialDelay, readInitialDelay, readLastRunAt } from "../task/firstRun.ts"
import { type Options, startScoped } from "../task/start.ts"
import { readWakeOn } from "../task/wakeOnStream.ts"
import type { CadenceSpec } from "../schedule/spec.ts"
import { describe } from "../schedule/schedules.ts"
import { Estimates } from "./estimates.ts"
import { digestOf } from "../options/digest.ts"

export class TaskSpec {
  readonly policy: Policy
  readonly initialDelay: InitialDelay
  readonly lastRunAt: number | undefined
  readonly schedule: CadenceSpec
  readonly estimates: Estimates
  readonly words: string
  readonly wakes: boolean
  /** For `start`. They have no `initialDelay` or `lastRunAt`, since `ClusterTask` times the first run. */
  readonly taskOptions: Options
  private knownDigest: string | undefined = undefined

  /** With `sharesWakeOn`, the layer reads that Stream for all its keys. `services` are those of the schedule. */
  constructor(options: Options, policy: Policy, services: Context.Context<never>, sharesWakeOn: boolean) {
    const schedule = describe("schedule", options.schedule)
    const wakeOn = sharesWakeOn ? undefined : options.wakeOn
    this.policy = policy
    this.initialDelay = readInitialDelay(options.initialDelay)
    this.lastRunAt = readLastRunAt(options.lastRunAt, options.initialDelay)
    this.schedule = schedule
    this.estimates = new Estimates(schedule, services)
    this.words = schedule.words
    this.wakes = options.wakeOn !== undefined
    this.taskOptions = { ...options, initialDelay: undefined, lastRunAt: undefined, wakeOn }
  }

  /** A short text that is the same in every deploy of this schedule. */
  get digest(): string {
    return (this.knownDigest ??= digestOf(this.estimates.fingerprint()))
  }
}

/**
 * Makes a function that checks a task's options now, though a replica may start the task only days later. It starts a
 * task in a closed scope, which runs nothing. It warns once of each option that is neither a task's nor among
 * `ownOptions`.
 */
export const makeCheck = Effect.fnUntraced(function* (ownOptions: ReadonlyArray<string>) {
  const closed = yield* Scope.make()
  yield* Scope.close(closed, Exit.void)
  return (options: Options): Effect.Effect<unknown> =>
    Effect.suspend(() => {
      optionalInterval("maxAge", options.maxAge)
      const unnamed = { ...options, name: undefined, maxAge: undefined }
      return Scope.provide(startScoped(Effect.void, unnamed, { readWakeOn, ownOptions }), closed)
    })
})
