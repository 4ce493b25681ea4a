import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import { RESULTS_KEPT } from "../results.ts"
import type { Value } from "./value.ts"

/** Each reader has a queue of its own, so a value without readers keeps nothing and compares nothing. */
export const changes = (value: Value): Stream.Stream<unknown> =>
  Stream.unwrap(
    Effect.gen(function* () {
      const queue = yield* Queue.sliding<unknown, Cause.Done>(RESULTS_KEPT)
      const subscribe = Effect.sync(() => {
        let seen = Option.none<unknown>()
        const deliver = (): void => {
          const [before, now] = [seen, value.current]
          seen = now
          if (
            now !== before &&
            now._tag === "Some" &&
            (before._tag === "None" || !value.same(before.value, now.value))
          ) {
            Queue.offerUnsafe(queue, now.value)
          }
          if (value.task.ended) Queue.endUnsafe(queue)
        }
        deliver()
        return value.task.watch(deliver)
      })
      yield* Effect.acquireRelease(subscribe, (unwatch) => Effect.sync(unwatch))
      // The values on the two sides of those that a slow reader has lost may be equal.
      return Stream.changesWith(Stream.fromQueue(queue), (a, b) => value.same(a, b))
    })
  )
