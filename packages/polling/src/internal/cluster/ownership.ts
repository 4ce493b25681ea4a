// One spell of owning a shard: it starts the shard's tasks, and holds the shard until they have stopped and are stored.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import { reportTimeout } from "../task/deadline.ts"
import { beginStop } from "../task/stop.ts"
import type { Task } from "../task/state.ts"
import type { Ownership } from "./taskRecord.ts"

/** How long a hand-over waits for a store that hangs. */
const SAVE_WITHIN = 5000

/** How long one task's record may keep the shard's other tasks from starting. After that none is waited for. */
const PACE_WITHIN = 5000

export interface Started {
  readonly task: Task
  /** Opens when the task no longer waits for its record. */
  readonly loaded: Latch.Latch
}

type AnyFiber = Fiber.Fiber<unknown, unknown>

/**
 * The body of a shard's singleton. Sharding interrupts it when the shard moves, and keeps the lock until it has ended.
 * `closer` is the fiber that is closing the layer, if one is: a run that does so must not be waited for.
 */
export const holdShard = <Member>(
  members: ReadonlyArray<Member>,
  start: (member: Member, ownership: Ownership) => Effect.Effect<Started>,
  closer: () => AnyFiber | undefined
): Effect.Effect<never> =>
  Effect.uninterruptibleMask(
    Effect.fnUntraced(function* (restore) {
      const runFork = Effect.runForkWith(yield* Effect.context<never>())
      const background = new Set<AnyFiber>()
      let over = false
      const ownership: Ownership = {
        leaving: Latch.makeUnsafe(),
        fork: (effect) => {
          if (over) return
          const fiber = runFork(effect)
          background.add(fiber)
          fiber.addObserver(() => background.delete(fiber))
        }
      }
      const tasks: Array<Task> = []

      // One after another. A task that waits for its record is heavy, and a runner may be given 100,000 at once.
      const startAll = Effect.gen(function* () {
        let paced = true
        for (const member of members) {
          const { loaded, task } = yield* start(member, ownership)
          tasks.push(task)
          if (paced) paced = Option.isSome(yield* restore(Effect.timeoutOption(loaded.await, PACE_WITHIN)))
        }
      })

      const handOver = Effect.gen(function* () {
        // Sharding drops the cause that a singleton ends with, so a missed deadline is reported here.
        yield* Effect.withFiber((fiber) => Effect.catch(beginStop(tasks, "close", closer() ?? fiber), reportTimeout))
        yield* ownership.leaving.open
        if (background.size > 0 && Option.isNone(yield* Effect.timeoutOption(allEnded(background), SAVE_WITHIN))) {
          yield* Effect.logWarning("Handing over before every polling record is stored; a run may be repeated")
        }
        over = true
        // Not awaited: a query that ignores interruption must not keep the shard here.
        for (const fiber of background) fiber.interruptUnsafe()
      })
      return yield* Effect.ensuring(Effect.andThen(startAll, restore(Effect.never)), handOver)
    })
  )

/** A last step forks a write, so the set can grow while it is awaited. */
const allEnded = (fibers: ReadonlySet<AnyFiber>): Effect.Effect<void> =>
  Effect.interruptible(
    Effect.whileLoop({ while: () => fibers.size > 0, body: () => Fiber.awaitAll([...fibers]), step: () => {} })
  )
