// Gathers calls into statements. One is in flight at a time, so calls take effect in the order that they were made.
// A `RequestResolver` would send its batches side by side, each in the context of its first caller, and after the layer closes.
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"

interface Call<In, Out, E> {
  readonly input: In
  readonly resume: (outcome: Effect.Effect<Out, E>) => void
}

/** `send` answers each of up to `limit` inputs, in order. No two of them have the same id. */
export const batched = <In extends { readonly id: string }, Out, E>(
  fork: (effect: Effect.Effect<void>) => Fiber.Fiber<void>,
  limit: number,
  send: (inputs: ReadonlyArray<In>) => Effect.Effect<ReadonlyArray<Out>, E>
): ((input: In) => Effect.Effect<Out, E>) => {
  const waiting = new Set<Call<In, Out, E>>()
  let sending = false

  const sendNext = Effect.suspend(() => {
    const calls = new Map<string, Call<In, Out, E>>()
    for (const call of waiting) {
      if (calls.size === limit) break
      if (!calls.has(call.input.id) && waiting.delete(call)) calls.set(call.input.id, call)
    }
    const batch = Array.from(calls.values())
    if (batch.length === 0) return Effect.void
    const answer = (exit: Exit.Exit<ReadonlyArray<Out>, E>): void =>
      // The cast is safe: there is an answer for each input.
      batch.forEach(({ resume }, at) => resume(Exit.map(exit, (answers) => answers[at] as Out)))
    return Effect.ignoreCause(
      Effect.onExit(send(batch.map(({ input }) => input)), (exit) => Effect.sync(() => answer(exit)))
    )
  })
  const drain = Effect.whileLoop({
    while: () => (sending = waiting.size > 0),
    body: () => Effect.andThen(Effect.yieldNow, sendNext),
    step: () => {}
  })

  return (input) =>
    Effect.callback((resume) => {
      const call = { input, resume }
      waiting.add(call)
      // Once the layer has closed, the fiber is interrupted before its first step, and so is the call.
      if (!sending) fork(drain).addObserver((exit) => Exit.isFailure(exit) && abandon())
      return Effect.sync(() => waiting.delete(call))
    })

  function abandon(): void {
    sending = false
    for (const call of waiting) if (waiting.delete(call)) call.resume(Effect.interrupt)
  }
}
