import { it } from "@effect/vitest"
import { Effect } from "effect"
import { PollingRegistry } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { type Log, owned, withLogs } from "../support/index.ts"
import { until } from "../support/workers.ts"
import { cellsOver } from "./workers/cells.ts"

export const HOUR = 3_600_000

/** Starts a thread named "feed" from the bundle of `workers/operated.ts`. */
export const spawner = (worker: URL) =>
  Effect.fnUntraced(function* (data: object, options: PollingThread.Options = {}) {
    const cells = cellsOver()
    const making = PollingThread.make(worker, { name: "feed", ...options, data: { ...data, buffer: cells.buffer } })
    const { close, task: thread } = yield* owned(making)
    return { cells, close, thread, linesInWorker: () => cells.get("finalized") }
  })

export const inspect = Effect.orDie(PollingRegistry.inspect("feed"))

export const seen = (condition: (details: PollingRegistry.Details) => boolean) =>
  Effect.andThen(until(Effect.map(inspect, condition)), inspect)

export const restingAfter = (runs: number) => seen((now) => now.runs >= runs && now.state !== "running")

/** A test on the real clock, with its logs captured and a registry of its own. */
export const test = (
  name: string,
  body: (logs: Array<Log>) => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>
) => it.live(name, () => Effect.provide(withLogs(body), PollingRegistry.layer))
