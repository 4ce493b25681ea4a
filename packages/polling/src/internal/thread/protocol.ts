// The messages between the parent thread and the worker. A blocked thread receives none, so whatever the other side
// must see at once is in `sharedState.ts`.
import { hasProperty } from "effect/Predicate"
import type { Rerun } from "../schedule/reruns.ts"
import type { Outcome } from "../telemetry/metrics.ts"
import type { Packed, PackedExit } from "./pack.ts"

export const TypeId = "~effect-polling/PollingThread"

/**
 * The key of the `WorkerInit` in the worker's environment data, which leaves `workerData` to the user. It also marks
 * the library's own messages to the parent.
 */
export const PROTOCOL_KEY = "effect-polling/PollingThread"

export interface WorkerInit {
  /** For `SharedState`. */
  readonly stateBuffer: SharedArrayBuffer
  /** For `SharedRuns`. */
  readonly runsBuffer: SharedArrayBuffer
  /** For `SharedProgress`. Only a thread with the option `restart` has one. */
  readonly progressBuffer: SharedArrayBuffer | undefined
  readonly name: string | undefined
  /** The deadline in milliseconds, if the parent's policy is `flushWithin`. */
  readonly flushWithin: number | undefined
}

/** How many reports may be on their way to the parent. The worker keeps as many again in its backlog. */
export const REPORTS_IN_FLIGHT = 64

/** A stopping worker shows this often, in milliseconds, that its event loop turns. */
export const PULSE_EVERY = 20

/**
 * "readShared" says that a `runNow`, a pause or a resume is in shared memory. "sendReports" says that the parent has
 * room for reports again.
 */
export type ToWorker = "stop" | "interrupt" | "readShared" | "sendReports" | Rerun | AwaitIdle

/** The number of a call of `awaitIdle`. The worker sends it back in the message "Idle". */
type AwaitIdle = number

/** One ended run. */
export interface Report {
  readonly _tag: "Report"
  /** Counted from 1, through restarts. */
  readonly run: number
  /** The counts of all this worker's runs, so that the metrics stay exact when reports are dropped. */
  readonly totals: Readonly<Record<Outcome, number>>
  readonly duration: number
  /** `undefined` for a run that was not scheduled. */
  readonly lateness: number | undefined
  /** The result is sent only while someone waits for results. */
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

export type ToParent =
  | Report
  | Started
  | { readonly _tag: "RerunEnded"; readonly scheduledAt: number; readonly beganInPause: boolean }
  | { readonly _tag: "Idle"; readonly call: number }
  | { readonly _tag: "Missed"; readonly count: number }
  | { readonly _tag: "Fault"; readonly fault: string }
  | { readonly _tag: "Finished" }
  | { readonly _tag: "Failed"; readonly error: Packed }

export const wrapMessage = (message: ToParent): unknown => ({ [PROTOCOL_KEY]: message })

/** Other code in the worker may post on its port too. The cast is safe: only `wrapMessage` uses the key. */
export const unwrapMessage = (message: unknown): ToParent | undefined =>
  hasProperty(message, PROTOCOL_KEY) ? (message[PROTOCOL_KEY] as ToParent) : undefined
