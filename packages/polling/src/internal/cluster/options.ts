// Checks what only a cluster task needs checked. Each function throws on a value that cannot work.
import type { ShardingConfig } from "effect/cluster/ShardingConfig"
import * as Duration from "effect/Duration"
import { isIterable } from "effect/Predicate"
import { InvalidOption } from "../../PollingError.ts"
import type { Shutdown } from "../../Shutdown.ts"
import { type Policy, readPolicy } from "../options/policy.ts"

export type Config = ShardingConfig["Service"]

type LockTimes = Pick<Config, "shardLockExpiration" | "shardLockRefreshInterval">

export type Key = string | number

/**
 * A runner that is cut off finds out within two refreshes: one until it tries, and one until that times out. The
 * default deadline is two thirds of what is then left of the lock's life.
 */
const defaultDeadline = (config: LockTimes): number => {
  const life = Duration.toMillis(config.shardLockExpiration)
  const refresh = Math.min(Duration.toMillis(config.shardLockRefreshInterval), life / 3)
  return Math.floor(((life - 2 * refresh) * 2) / 3)
}

export const readWaitingPolicy = (shutdown: Shutdown | undefined, config: () => LockTimes): Policy => {
  if (shutdown === undefined) {
    return {
      ...readPolicy({ _tag: "Wait" }),
      get deadline(): number {
        return defaultDeadline(config())
      }
    }
  }
  const policy = readPolicy(shutdown)
  if (policy.flushes) {
    const expected = "Shutdown.waitWithin: the cluster refuses Shutdown.flushWithin, since every move would make a run"
    throw new InvalidOption({ option: "shutdown", value: shutdown, expected })
  }
  if (policy.closeWaits) return policy
  throw new InvalidOption({
    option: "shutdown",
    value: shutdown,
    expected:
      "Shutdown.waitWithin, Shutdown.wait or Shutdown.interrupt: " +
      "a policy that does not wait would let the next replica start while the run goes on"
  })
}

export const readName = (name: unknown): string => {
  if (typeof name === "string") return name
  throw new InvalidOption({ option: "name", value: name, expected: "a string" })
}

export const isKey = (key: unknown): key is Key =>
  typeof key === "string" || (typeof key === "number" && Number.isFinite(key))

/** The keys that `key` may mean, the likelier first. One from an address bar is a text, even if it stands for a number. */
export const keysMeant = (key: unknown): Array<Key> =>
  (typeof key === "string" && String(Number(key)) === key ? [key, Number(key)] : [key]).filter(isKey)

export const readKey = (key: unknown): Key => {
  if (isKey(key)) return key
  throw new InvalidOption({ option: "key", value: key, expected: "a string or a finite number" })
}

/** A key that is there twice counts once. A string would pass for a list of its letters. */
export const distinctKeys = (keys: unknown): Set<unknown> => {
  if (typeof keys !== "string" && isIterable(keys)) return new Set(keys)
  throw new InvalidOption({
    option: "keys",
    value: keys,
    expected: "an array or another iterable of keys, or a Stream of them"
  })
}

/** No runner takes the shards of a group that is not available, so its tasks would silently never run. */
export const readShardGroup = (group: unknown = "default", config: Config | undefined): string => {
  const available = config?.availableShardGroups
  if (typeof group === "string" && (available?.includes(group) ?? true)) return group
  const expected = `one of the availableShardGroups of ShardingConfig${available ? `: ${JSON.stringify(available)}` : ""}`
  throw new InvalidOption({ option: "shardGroup", value: group, expected })
}
