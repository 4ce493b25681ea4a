// What the laws need of a host.
import type { Context } from "effect"
import type { ScheduleSpec } from "./program.ts"
import type { Stage } from "./stage.ts"

export interface HandOver {
  /** `reschedule` keeps the task. The others stop it, and a `restart` or a `move` ends its process too. */
  readonly way: "reschedule" | "edit" | "restart" | "move"
  readonly to: ScheduleSpec
  /** For a restart, the milliseconds between the old process's end and the new one's start. */
  readonly down: number
}

export interface Started {
  /** Those of the process that has the task now. Commands go through its `PollingRegistry`. */
  readonly services: Context.Context<never>
  handOver(handOver: HandOver): Promise<void>
  stop(): Promise<void>
  /** Called last, also after an error. */
  release?(): void | Promise<void>
}

export interface Host {
  /** The first is the default. */
  readonly ways: ReadonlyArray<HandOver["way"]>
  readonly key?: string
  readonly usesPromises?: true
  readonly countsGlobally?: true
  /** A stop leaves the task to whoever comes next, and a new schedule does not see the last result. */
  readonly isCluster?: true
  readonly refusesCommands?: true
  /** A hand-over tells the new task only when the last run ended. */
  readonly tellsOnlyTime?: true
  start(stage: Stage): Promise<Started>
}
