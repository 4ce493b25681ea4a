// The list of everything named that polls, and the report of its health.
import * as Context from "effect/Context"
import { shared } from "../runtime/shared.ts"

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

/** A task, or a host of tasks, in a registry. */
export interface Listing {
  readonly name: string
  /** The task that `PollingRegistry.get` gives. A group, a thread and a cluster layer have none. */
  readonly task?: object | undefined
  entry(): Entry
}

/** Oldest first. */
export type Registry = Set<Listing>

export const CurrentRegistry: Context.Reference<Registry> = Context.Reference<Registry>("effect-polling/Registry", {
  defaultValue: () => shared<Registry>("registry", () => new Set())
})

export const report = (registry: Registry): { readonly healthy: boolean; readonly tasks: Array<Entry> } => {
  const tasks = Array.from(registry, (listing) => listing.entry())
  return { healthy: tasks.every((entry) => entry.healthy), tasks }
}

/** Leaves out what is not known, which JSON would drop or turn into `null`. */
export const toEntry = (fields: { readonly [K in keyof Entry]: Entry[K] | undefined }): Entry =>
  // The cast is safe: callers give every required field.
  Object.fromEntries(Object.entries(fields).filter(([, v]) => v !== undefined && !Number.isNaN(v))) as unknown as Entry
