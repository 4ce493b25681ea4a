import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import { mayBeFinalizer } from "../runtime/finalizer.ts"
import type { AnyExit } from "../schedule/spec.ts"
import type { Task } from "./state.ts"

/** How many results a reader may fall behind before it loses the oldest. */
export const RESULTS_KEPT = 64

/**
 * A stream that ends with the task. `reader` gives the function that looks for news, now and at each change of the
 * task. Each reader has a queue of its own, so a task without readers keeps nothing.
 */
export const watchStream = <A>(task: Task, reader: (emit: (value: A) => void) => () => void): Stream.Stream<A> =>
  Stream.unwrap(
    Effect.gen(function* () {
      const queue = yield* Queue.sliding<A, Cause.Done>(RESULTS_KEPT)
      // A finalizer that comes before the task's own must not wait for that one.
      const closing = task.container?.open === false && (yield* mayBeFinalizer)
      const subscribe = Effect.sync(() => {
        const look = reader((value) => Queue.offerUnsafe(queue, value))
        const deliver = (): void => {
          look()
          if (task.ended || (closing && task.run === undefined && !task.owesFlushRun)) Queue.endUnsafe(queue)
        }
        deliver()
        return task.watch(deliver)
      })
      yield* Effect.acquireRelease(subscribe, (unwatch) => Effect.sync(unwatch))
      return Stream.fromQueue(queue)
    })
  )

export const results = (task: Task): Stream.Stream<AnyExit> =>
  watchStream(task, (emit) => {
    let seen = task.runsMade
    return () => {
      if (task.runsMade === seen || task.lastExit === undefined) return
      seen = task.runsMade
      emit(task.lastExit)
    }
  })
