// What the parent thread and the worker say to each other. Messages only wake the other side: what must hold at once
// is in `sharedState.ts`.
import { hasProperty } from "effect/Predicate"
import type { Rerun } from "../schedule/reruns.ts"
import type { Outcome } from "../telemetry/metrics.ts"
import type { Packed, PackedExit } from "./pack.ts"

export const TypeId = "~effect-polling/PollingThread"

/** The key of the `WorkerInit` in the worker's environment data, which leaves `workerData` to the user. Also marks notices. */
export const KEY = "effect-polling/PollingThread"

export interface WorkerInit {
  readonly buffer: SharedArrayBuffer
  /** That of `SharedRuns`. */
  readonly runs: SharedArrayBuffer
  /** That of `SharedProgress`, if a worker that crashes is started again. */
  readonly progress: SharedArrayBuffer | undefined
  readonly name: string | undefined
  /** The deadline in milliseconds, if the parent's policy is `flushWithin`. */
  readonly flushWithin: number | undefined
}

/** How many reports may be on their way, and how many more the worker keeps back. */
export const REPORTS_KEPT = 64

/** A stopping worker shows this often, in milliseconds, that its event loop turns. */
export const PULSE = 20

/** To the worker. `look` is for a request or a pause in shared memory, and `more` says that reports have room again. */
export type Command = "stop" | "interrupt" | "look" | "more" | Rerun | AwaitIdle

/** The number of a call of `awaitIdle`, which the notice "Idle" gives back. */
type AwaitIdle = number

/** One ended run. */
export interface Report {
  readonly _tag: "Report"
  /** Counted from 1, through restarts. */
  readonly run: number
  /** Of all this worker's runs, so that counters stay exact when reports are dropped. */
  readonly totals: Readonly<Record<Outcome, number>>
  readonly duration: number
  /** `undefined` for a run that was not scheduled. */
  readonly lateness: number | undefined
  /** Only while someone reads the results. */
  readonly exit: PackedExit | undefined
}

/** The worker's loop has started, with these options. Times are in milliseconds. */
export interface Started {
  readonly _tag: "Started"
  readonly name: string | undefined
  /** In words. */
  readonly schedule: string
  readonly timeout: number | undefined
  readonly maxAge: number | undefined
}

/** From the worker. */
export type Notice =
  | Report
  | Started
  | { readonly _tag: "RerunEnded"; readonly scheduledAt: number }
  | { readonly _tag: "Idle"; readonly call: number }
  | { readonly _tag: "Missed"; readonly count: number }
  | { readonly _tag: "Fault"; readonly fault: string }
  | { readonly _tag: "Finished" }
  | { readonly _tag: "Failed"; readonly error: Packed }

export const seal = (notice: Notice): unknown => ({ [KEY]: notice })

/** Other code in the worker may post on its port too. The cast is safe: only `seal` uses the key. */
export const unseal = (message: unknown): Notice | undefined =>
  hasProperty(message, KEY) ? (message[KEY] as Notice) : undefined
