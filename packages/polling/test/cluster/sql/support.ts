import { Clock, Effect, Stream } from "effect"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"

/** Keyed layers that note which replica ran each key, and when. */
export const tracker = () => {
  const runs = new Map<unknown, Array<{ replica: string; at: number }>>()
  const note = (replica: string, key: unknown) =>
    Effect.map(Clock.currentTimeMillis, (at) => void runs.set(key, [...(runs.get(key) ?? []), { replica, at }]))
  const app = (replica: string, keys, options = {}, name = "job") =>
    ClusterPolling.layerKeyed(name, keys, (key) => note(replica, key), { schedule: 10_000, ...options })
  const times = (key: unknown) => runs.get(key)?.map(({ at }) => at) ?? []
  const shares = () =>
    Object.fromEntries(
      Map.groupBy(runs.values(), (each) => each.at(-1).replica)
        .entries()
        .map(([replica, all]) => [replica, all.length])
    )
  return { runs, note, app, times, shares }
}

export const statuses = (options?) => Stream.runCollect(ClusterPolling.list(options))
