// The list of everything named that polls, and the report of its health.
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { shared } from "../runtime/shared.ts"
import { observe, type Observed, stopObserving } from "./gauges.ts"
import type { Run } from "./history.ts"
import { Crons } from "./duplicateCrons.ts"

/** `PollingRegistry.Entry` describes the fields. */
export interface Entry {
  readonly name: string
  readonly state: "running" | "sleeping" | "paused" | "stopping" | "stopped"
  readonly healthy: boolean
  readonly problem?: string
  readonly stuck?: true
  readonly runs: number
  readonly failures: number
  readonly consecutiveFailures?: number
  readonly lastSuccessAt?: number
  readonly nextRunAt?: number
  readonly runningSince?: number
  readonly size?: number
  readonly unhealthy?: number
  readonly unhealthyKeys?: ReadonlyArray<string>
}

/** `PollingRegistry.Details` describes the fields. */
export interface Details extends Entry {
  readonly key?: string | number
  readonly schedule: string
  readonly paused: boolean
  readonly owner?: string
  readonly lastRun?: Run
  readonly lastFailure?: Run
  readonly recent: Array<Run>
  readonly failingSince?: number
  readonly failing?: number
  readonly pausedKeys?: number
  readonly keysError?: string
  readonly gone?: true
  readonly missed?: { readonly count: number; readonly lastAt: number }
  readonly reruns?: { readonly count: number; readonly next: Array<number> }
}

export type Command =
  | { readonly _tag: "runNow" | "pause" | "resume" }
  /** With `once`, a task that has a rerun for this time waiting or running gets no other. */
  | { readonly _tag: "runFor"; readonly scheduledAt: number; readonly once?: boolean }

/** `PollingRegistry.list` describes the fields. A flag that is false keeps everything. */
export interface Filter {
  readonly unhealthy?: boolean | undefined
  readonly failing?: boolean | undefined
  readonly paused?: boolean | undefined
  readonly search?: string | undefined
}

/** Asks for at most `limit` keys, in the order of `compareKeys`: those after the key `after`, less the first `skip`. */
export interface KeyQuery extends Filter {
  readonly unpaused?: boolean | undefined
  readonly after?: string | number | undefined
  readonly skip?: number | undefined
  readonly limit: number
}

/** Numbers come before texts. */
export const compareKeys = (a: string | number, b: string | number): number =>
  typeof a !== typeof b ? (typeof a === "number" ? -1 : 1) : a < b ? -1 : a > b ? 1 : 0

/** How an operator inspects and steers a listing. A key is as the user gave it, or the text that `Details` showed. */
export interface Operable {
  /** The details of the name or, with `key`, of that key. `undefined` for an unknown key. */
  details(key: unknown): Details | undefined
  /** Left out where there are no keys. */
  keys?(query: KeyQuery): Array<Details>
  /** Without a key it is for all keys. False for a key that it does not have. */
  obey(command: Command, key: unknown): boolean
}

/** What a named task, group, thread or cluster layer puts into the registry. */
export interface Listing extends Observed {
  /** The task that `PollingRegistry.get` gives. A group, a thread and a cluster layer have none. */
  readonly task?: object | undefined
  /** Left out where a `Directory` answers for the name. */
  readonly operable?: Operable | undefined
  /** The cron of a task that stands alone, as it was when the task was listed. */
  readonly cron?: string | undefined
  entry(): Entry
  /** `PollingRegistry.awaitIdle`, for the whole or for one key. False for a key that it does not have. */
  awaitIdle?(key: unknown): Effect.Effect<boolean, SqlError>
  readonly isEmptyGroup?: () => boolean
  /** While the Stream of its keys fails after its first list: since when, and why. */
  keysFailure?(): { readonly since: number; readonly error: string } | undefined
}

/** Oldest first. */
export type Registry = Set<Listing>

export const CurrentRegistry: Context.Reference<Registry> = Context.Reference<Registry>("effect-polling/Registry", {
  defaultValue: () => shared<Registry>("registry", () => new Set())
})

const cronsOf = (registry: Registry): Crons => {
  const all = shared("crons", () => new WeakMap<Registry, Crons>())
  const crons = all.get(registry) ?? new Crons()
  all.set(registry, crons)
  return crons
}

/** Puts `listing` into the registry of `context`, and under the gauges of its name. */
export const enlist = (context: Context.Context<never>, listing: Listing): void => {
  const registry = Context.get(context, CurrentRegistry).add(listing)
  observe(context, listing)
  if (listing.cron !== undefined) cronsOf(registry).add(context, listing.name, listing.cron)
}

/** Takes it out again. It is safe to repeat, and `context` must be the one that `enlist` was given. */
export const unlist = (context: Context.Context<never>, listing: Listing): void => {
  const registry = Context.get(context, CurrentRegistry)
  if (!registry.delete(listing)) return
  stopObserving(context, listing)
  if (listing.cron !== undefined) cronsOf(registry).remove(listing.name, listing.cron)
}

export const report = (registry: Registry): { readonly healthy: boolean; readonly tasks: Array<Entry> } => {
  const tasks = Array.from(registry, (listing) => listing.entry())
  return { healthy: tasks.every((entry) => entry.healthy), tasks }
}

type Fields<A> = { readonly [K in keyof A]: A[K] | undefined }

// The casts are safe: callers give every required field.
const known = (fields: object): unknown =>
  Object.fromEntries(Object.entries(fields).filter(([, v]) => v !== undefined && !Number.isNaN(v)))

/** Leaves out what is not known, which JSON would drop or turn into `null`. */
export const toEntry = (fields: Fields<Entry>): Entry => known(fields) as Entry

export const toDetails = (fields: Fields<Details>): Details => known(fields) as Details
