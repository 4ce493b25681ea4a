// Polling until something is done: an ordinary task, in a scope of its own, with a watcher that decides.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { WaitTimeout } from "../../PollingError.ts"
import type { Shutdown } from "../../Shutdown.ts"
import { optionalInterval } from "../options/interval.ts"
import { readPolicy } from "../options/policy.ts"
import { readAnswer, refuseSynonyms, requireEffect, requireFunction, requireOptions } from "../options/require.ts"
import { unknownOptions } from "../options/unknown.ts"
import { isBackground } from "../runtime/process.ts"
import { log } from "../telemetry/logs.ts"
import type { AnyExit } from "../schedule/spec.ts"
import { containerOf } from "./scope.ts"
import type { AnyEffect, Hooks } from "./hooks.ts"
import { start } from "./start.ts"
import type { Task } from "./state.ts"
import { tellToStop } from "./stop.ts"
import { CurrentChecker, isUserCode } from "./userCode.ts"

/** The public options with their type parameters erased. */
export interface Options {
  readonly until?: ((result: never) => unknown) | undefined
  readonly schedule: unknown
  readonly within?: unknown
  readonly retryIf?: ((error: never) => unknown) | undefined
}

/** A check belongs to whoever waits: it is in their trace and their transaction, and in a task's run it sees that task's stop. */
export const asCallersCode = (check: AnyEffect): Effect.Effect<AnyEffect> =>
  Effect.withFiber((fiber) => {
    requireEffect("check", check)
    const checker = fiber.getRef(CurrentChecker)
    return Effect.succeed(isUserCode(checker) ? Effect.provideService(check, CurrentChecker, checker) : check)
  })

/** `shutdown` says what becomes of a check that is in flight when the wait ends. */
export const waitFor = (
  check: AnyEffect,
  options: Options,
  shutdown: Shutdown,
  ownOptions: ReadonlyArray<string> = ["signal"]
): Effect.Effect<unknown, unknown> =>
  Effect.scopedWith((scope) =>
    Effect.withFiber((fiber) => {
      requireOptions("options", options, '{ until: (job) => job.done, schedule: "1 second" }')
      if ("until" in options) requireFunction("until", options.until)
      // Under another library's name it would be ignored, and the first result would pass.
      else refuseSynonyms(options, "until", ["condition", "done", "isDone", "predicate", "validate", "while"])
      if (options.retryIf !== undefined) requireFunction("retryIf", options.retryIf)
      refuseSynonyms(options, "within", ["timeout"])
      const within = optionalInterval("within", options.within) ?? Infinity
      const warning = unknownOptions("waitFor", options, ["until", "schedule", "within", "retryIf"], ownOptions)
      if (warning !== undefined) log(fiber.context, Effect.logWarning(warning))
      const wait = new Wait(options, within)
      const container = containerOf(scope)
      const attach = (task: Task): Effect.Effect<void> => {
        wait.follow(task)
        return container.attach(task)
      }
      const background = isBackground(fiber.getRef(Clock.Clock))
      const placement = {
        container,
        policy: readPolicy(shutdown),
        attach,
        hooks: wait,
        background,
        readWakeOn: undefined
      }
      const outcome = Effect.andThen(
        start(check, { schedule: options.schedule }, { ...placement, relationToCreator: "awaited" }),
        Deferred.await(wait.outcome)
      )
      if (within === Infinity) return outcome
      return Effect.timeoutOrElse(outcome, { duration: within, orElse: () => Effect.fail(wait.timedOut(within)) })
    })
  )

class Wait implements Hooks {
  readonly outcome: Deferred.Deferred<unknown, unknown> = Deferred.makeUnsafe()
  readonly takesFault: boolean = true
  readonly endsWithRetries: boolean
  private readonly options: Options
  private task: Task | undefined = undefined
  private lastResult: Option.Option<unknown> = Option.none()
  private lastError: Option.Option<unknown> = Option.none()

  constructor(options: Options, within: number) {
    this.options = options
    this.endsWithRetries = within === Infinity
  }

  follow(task: Task): void {
    this.task = task
    task.watch(() => {
      if (!task.stopping || task.finalExit === undefined) return
      Deferred.doneUnsafe(
        this.outcome,
        task.fault === undefined ? Effect.fail(this.timedOut(undefined)) : task.finalExit
      )
    })
  }

  takesFailure(): boolean {
    return true
  }

  runCounted(exit: AnyExit): void {
    if (this.task === undefined || this.task.stopping) return
    let outcome: Effect.Effect<unknown, unknown> | undefined
    try {
      outcome = this.goesOn(exit) ? undefined : exit
    } catch (defect) {
      outcome = Effect.die(defect)
    }
    if (outcome === undefined) return
    tellToStop([this.task])
    Deferred.doneUnsafe(this.outcome, outcome)
  }

  /** `within` is left out when it is the schedule that has ended. */
  timedOut(within: number | undefined): WaitTimeout<unknown> {
    const { lastError, lastResult, task } = this
    return new WaitTimeout({
      attempts: (task?.runs ?? 0) + (task?.run?.counted === false ? 1 : 0),
      lastResult,
      within: within === undefined ? undefined : Duration.millis(within),
      ...(lastError._tag === "Some" && { cause: lastError.value })
    })
  }

  // The casts are safe: the public signatures tie both callbacks to the check's types.
  private goesOn(exit: AnyExit): boolean {
    const { retryIf, until } = this.options
    if (exit._tag === "Success") {
      this.lastResult = Option.some(exit.value)
      this.lastError = Option.none()
      return until !== undefined && !readAnswer("until", until.call(this.options, exit.value as never))
    }
    if (Cause.hasDies(exit.cause)) return false
    this.lastError = Cause.findErrorOption(exit.cause)
    if (this.lastError._tag === "None") return false
    if (retryIf === undefined) return until === undefined
    return readAnswer("retryIf", retryIf.call(this.options, this.lastError.value as never))
  }
}
