// Lets a replica's idle shards go while it waits for its last runs.
//
// Sharding closes after the layers that use it, so it would keep every shard for as long as one run takes. It begins
// to shut down sooner when the registration of an Entity ends, unless `preemptiveShutdown` is off. That cannot be taken
// back, so it is done only when Sharding is about to close anyway.
import * as Entity from "effect/cluster/Entity"
import * as Sharding from "effect/cluster/Sharding"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { hasProperty } from "effect/Predicate"
import * as Scope from "effect/Scope"
import type { Job } from "../job.ts"

const Leaving = Entity.make("effect-polling/Leaving", [])

const jobsOn = new WeakMap<Sharding.Sharding["Service"], Set<Job>>()

/** True if Sharding was there before this graph of layers was built, as under an `Effect.provide` further out. */
const comesFromOutside = Effect.gen(function* () {
  const memoMap = Option.getOrUndefined(yield* Effect.serviceOption(Layer.CurrentMemoMap))
  // The cast is safe: a MemoMap's parent is one too.
  const outer = hasProperty(memoMap, "parent") ? (memoMap.parent as Layer.MemoMap | undefined) : undefined
  // Asking with a closed scope does not keep the layer alive.
  const closed = yield* Scope.make()
  yield* Scope.close(closed, Exit.void)
  return outer?.get(Sharding.layer, closed) !== undefined
})

export const leaveEarly = Effect.fnUntraced(function* (job: Job, sharding: Sharding.Sharding["Service"]) {
  const outlivesLayer = yield* comesFromOutside
  const jobs = jobsOn.get(sharding) ?? new Set()
  jobsOn.set(sharding, jobs.add(job))
  yield* Effect.addFinalizer(() =>
    Effect.suspend(() => {
      for (const other of jobs) if (!other.open && !other.busy) jobs.delete(other)
      if (outlivesLayer || jobs.size === 0 || Array.from(jobs).some((other) => other.open)) return Effect.void
      // In the background, because the database may be away.
      return Effect.forkDetach(Effect.scoped(sharding.registerEntity(Leaving, Effect.succeed({}))))
    })
  )
})
