import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import type { AnyExit, Task } from "./task.ts"

/** How many results a reader may fall behind before it loses the oldest. */
export const RESULTS_KEPT = 64

/** Each reader has a queue of its own, so a task without readers keeps nothing. */
export const results = (task: Task): Stream.Stream<AnyExit> =>
  Stream.unwrap(
    Effect.gen(function* () {
      const queue = yield* Queue.sliding<AnyExit, Cause.Done>(RESULTS_KEPT)
      const subscribe = Effect.sync(() => {
        let seen = task.runs
        const deliver = (): void => {
          if (task.runs > seen && task.lastExit !== undefined) {
            seen = task.runs
            Queue.offerUnsafe(queue, task.lastExit)
          }
          if (task.ended) Queue.endUnsafe(queue)
        }
        deliver()
        return task.watch(deliver)
      })
      yield* Effect.acquireRelease(subscribe, (unwatch) => Effect.sync(unwatch))
      return Stream.fromQueue(queue)
    })
  )
