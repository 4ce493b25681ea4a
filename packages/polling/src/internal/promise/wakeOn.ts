// `wakeOn` as a function that gives an async iterable. It does without Effect's streams, which a bundle would carry.
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import { hasProperty } from "effect/Predicate"
import { InvalidOption } from "../../PollingError.ts"
import type { PushSource } from "../task/wakeOn.ts"

/** An iterator that always has an element ready would otherwise keep timers and I/O out. */
const BETWEEN_YIELDS = 1024

const invalid = (value: unknown): InvalidOption =>
  new InvalidOption({
    option: "wakeOn",
    value,
    expected: 'a function that gives an async iterable, such as (signal) => on(emitter, "change", { signal })'
  })

/**
 * Throws on what is no function. Whether that gives an iterable shows only as it is called: `refuse` then gets the
 * error, and answers true if it is still in time to fail the start with it.
 */
export const readWakeOn = (wakeOn: unknown, refuse: (error: InvalidOption) => boolean): PushSource => {
  if (typeof wakeOn !== "function") throw invalid(wakeOn)
  const open = (signal: AbortSignal): AsyncIterator<unknown> => {
    const source: unknown = wakeOn(signal)
    // The cast is safe as far as can be told without reading it.
    if (hasProperty(source, Symbol.asyncIterator)) return (source as AsyncIterable<unknown>)[Symbol.asyncIterator]()
    // A promise here is about to have its signal aborted, and nobody else will hear it reject.
    Promise.resolve(source).catch(constVoid)
    if (refuse(invalid(source))) return { next: async () => ({ done: true, value: undefined }) }
    throw invalid(source)
  }
  return (push) => {
    const controller = new AbortController()
    let iterator: AsyncIterator<unknown> | undefined
    let count = 0
    const read = Effect.gen(function* () {
      const source = (iterator = open(controller.signal))
      const next = Effect.promise(async () => source.next())
      while (!(yield* next).done) {
        yield* push
        if (++count % BETWEEN_YIELDS === 0) yield* Effect.yieldNow
      }
    })
    // Nothing waits for `return`: a generator answers it only after the `next` in flight, which may be never.
    const close = Effect.sync(() => {
      controller.abort()
      Promise.resolve()
        .then(() => iterator?.return?.())
        .catch(constVoid)
    })
    return Effect.ensuring(read, close)
  }
}
