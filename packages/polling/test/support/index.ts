import { assert } from "@effect/vitest"
import { Cause, Clock, Effect, Exit, Fiber, Logger, References, Scope } from "effect"
import { TestClock } from "effect/testing"
import { PollingTask } from "../../src/index.ts"

/** A list of "what@when" entries, by the Clock. */
export const timeline = () => {
  const events: Array<string> = []
  const mark = (what: string) => Effect.map(Clock.currentTimeMillis, (now) => void events.push(`${what}@${now}`))
  /** A run of `millis` that marks its start, and its end or its interruption. */
  const run = (millis: number, prefix = "") =>
    mark(`${prefix}start`).pipe(
      Effect.andThen(Effect.sleep(millis)),
      Effect.andThen(mark(`${prefix}end`)),
      Effect.onInterrupt(() => mark(`${prefix}interrupted`))
    )
  return { events, mark, run }
}

/** A task that notes when each run starts, then does what `body` says for that run, counted from 1. */
export const counted = <A = void, E = never, R = never>(body?: (run: number) => Effect.Effect<A, E, R>) => {
  const starts: Array<number> = []
  const task = Effect.flatMap(Clock.currentTimeMillis, (now) => {
    starts.push(now)
    return body?.(starts.length) ?? (Effect.void as Effect.Effect<A>)
  })
  return { starts, task }
}

/** Makes a task in a scope of its own. The test's scope closes it too, should the test not. */
export const owned = Effect.fnUntraced(function* <A, E, R>(make: Effect.Effect<A, E, R>) {
  const scope = yield* Scope.fork(yield* Effect.scope)
  const task = yield* Scope.provide(make, scope)
  return { task, scope, close: Scope.close(scope, Exit.void) }
})

/** Starts `effect` now. The fiber gives the effect's Exit and the time at which it ended. */
export const timed = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.forkChild(Effect.all({ exit: Effect.exit(effect), at: Clock.currentTimeMillis }), { startImmediately: true })

/** Starts `effect`, moves the clock on by `millis`, and gives the effect's Exit and the time at which it ended. */
export const during = Effect.fnUntraced(function* <A, E, R>(millis: number, effect: Effect.Effect<A, E, R>) {
  const fiber = yield* timed(effect)
  yield* TestClock.adjust(millis)
  return yield* Fiber.join(fiber)
})

export interface Log {
  readonly level: string
  readonly text: string
  readonly cause: Cause.Cause<unknown>
  readonly annotations: Readonly<Record<string, unknown>>
}

/** Runs a test body with its logs captured. */
export const withLogs = <A, E, R>(body: (logs: Array<Log>) => Generator<Effect.Effect<unknown, E, R>, A, never>) => {
  const logs: Array<Log> = []
  const logger = Logger.make(({ cause, fiber, logLevel, message }) => {
    const text = [message, ...Cause.prettyErrors(cause).map((error) => error.message)].flat().join(" ")
    logs.push({ level: logLevel, text, cause, annotations: fiber.getRef(References.CurrentLogAnnotations) })
  })
  return Effect.provide(
    Effect.gen(() => body(logs)),
    Logger.layer([logger])
  )
}

/** The tags of an Exit's reasons, such as "Die:CancelTimeout", or "Success". */
export const shape = (exit: Exit.Exit<unknown, unknown>) =>
  exit._tag === "Success"
    ? "Success"
    : exit.cause.reasons
        .map((reason) => {
          if (reason._tag === "Interrupt") return "Interrupt"
          const error = reason._tag === "Fail" ? reason.error : reason.defect
          return `${reason._tag}:${(error as { _tag?: string })._tag ?? String(error)}`
        })
        .join(" ")

/** The defect that `effect` dies with. */
export const defectOf = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.map(Effect.exit(effect), (exit) => {
    assert(Exit.isFailure(exit) && Cause.hasDies(exit.cause), `expected a defect, got ${shape(exit)}`)
    return Cause.squash(exit.cause) as Error & { readonly _tag: string }
  })

export const stateOf = (task: PollingTask.PollingTask) => Effect.map(PollingTask.status(task), ({ state }) => state)

export const pendingSleeps = TestClock.testClockWith((clock) => Effect.sync(() => clock.stateUnsafe().sleeps.length))
