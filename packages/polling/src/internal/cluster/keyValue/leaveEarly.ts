// Lets a replica's idle shards go while it waits for its last runs.
//
// Sharding closes after the layers that use it, so it would keep every shard for as long as one run takes. It begins
// to shut down sooner when the registration of an Entity ends, unless `preemptiveShutdown` is off. That cannot be taken
// back, so it is done only when Sharding is known to be about to close anyway.
import * as Entity from "effect/cluster/Entity"
import * as Sharding from "effect/cluster/Sharding"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { hasProperty } from "effect/Predicate"
import type { Job } from "../job.ts"

const Leaving = Entity.make("effect-polling/Leaving", [])

const jobsOn = new WeakMap<Sharding.Sharding["Service"], Set<Job>>()

/** What a MemoMap keeps of a layer. Effect does not publish this, so a map of another shape proves nothing. */
interface MemoEntry {
  readonly observers?: number
  readonly deferred?: { readonly effect?: unknown }
}

const contextOf = (layer: MemoEntry | undefined): Context.Context<never> | undefined => {
  const exit = layer?.deferred?.effect
  return Exit.isExit(exit) && Exit.isSuccess(exit) && Context.isContext(exit.value) ? exit.value : undefined
}

/**
 * Gives a test of whether Sharding closes with the graph of layers that is being built. It does if a layer that is still
 * being built began before it, and so asked for it, and if nothing else has come to share it.
 */
const makeClosesTooCheck = Effect.fnUntraced(function* (sharding: Sharding.Sharding["Service"]) {
  const memoMap = Option.getOrUndefined(yield* Effect.serviceOption(Layer.CurrentMemoMap))
  const built: ReadonlyMap<unknown, MemoEntry> =
    hasProperty(memoMap, "map") && memoMap.map instanceof Map ? memoMap.map : new Map()
  const provides = (layer: MemoEntry | undefined): boolean =>
    Context.getOrUndefined(contextOf(layer) ?? Context.empty(), Sharding.Sharding) === sharding
  const own = built.get(Sharding.layer)
  const inOrder = Array.from(built.values())
  const madeHere =
    own !== undefined && provides(own) && inOrder.slice(0, inOrder.indexOf(own)).some((each) => !contextOf(each))
  return (): boolean => madeHere && Array.from(built.values()).every((each) => each.observers === 1 || !provides(each))
})

export const leaveEarly = Effect.fnUntraced(function* (job: Job, sharding: Sharding.Sharding["Service"]) {
  const closesToo = yield* makeClosesTooCheck(sharding)
  const jobs = jobsOn.get(sharding) ?? new Set()
  jobsOn.set(sharding, jobs.add(job))
  yield* Effect.addFinalizer(() =>
    Effect.suspend(() => {
      for (const other of jobs) if (!other.open && !other.busy) jobs.delete(other)
      if (jobs.size === 0 || Array.from(jobs).some((other) => other.open) || !closesToo()) return Effect.void
      // In the background, because the database may be away.
      return Effect.forkDetach(Effect.scoped(sharding.registerEntity(Leaving, Effect.succeed({}))))
    })
  )
})
