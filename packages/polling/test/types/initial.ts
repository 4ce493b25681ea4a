// Compiled, never run.
import type { Effect, Scope } from "effect"
import { expectTypeOf } from "vitest"
import { Cadence, PolledValue, PollingPromise } from "../../src/index.ts"

type Token = { readonly life: number }
type Made<A> = Effect.Effect<PolledValue.PolledValue<A, "down">, never, Scope.Scope>
declare const token: Effect.Effect<Token, "down">

// `null` widens the value, and not what the callbacks are given.
expectTypeOf(
  PolledValue.make(token, {
    schedule: Cadence.selfUpdating({ initial: 5, next: ({ life }) => life }),
    initial: null,
    maxAge: ({ life }) => life,
    equivalence: (a, b) => a.life === b.life
  })
).toEqualTypeOf<Made<Token | null>>()
declare const stored: Token | null
expectTypeOf(PolledValue.make(token, { schedule: 5, initial: stored })).toEqualTypeOf<Made<Token | null>>()

// No other `initial` widens it.
expectTypeOf(PolledValue.make(token, { schedule: 5, initial: JSON.parse("{}") })).toEqualTypeOf<
  Effect.Effect<PolledValue.PolledValue<Token, "down">, "down", Scope.Scope>
>()
export const generic = <A>(
  source: Effect.Effect<A>,
  initial: A
): Effect.Effect<PolledValue.PolledValue<A, never>, never, Scope.Scope> =>
  PolledValue.make(source, { schedule: 5, initial })

// A run has `cutOff`, and a checker that a test writes for a released function need not.
PollingPromise.start(({ cutOff }) => expectTypeOf(cutOff).toEqualTypeOf<AbortSignal>(), { schedule: 5 })
export const written: PollingPromise.Checker = { isRunning: () => true, signal: AbortSignal.abort(), scheduledAt: 0 }
