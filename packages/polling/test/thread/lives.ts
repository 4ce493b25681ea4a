// For tests of `workers/lives.ts`. The parent follows the TestClock, and the worker the real clock.
import { it } from "@effect/vitest"
import { Effect, Exit, Stream } from "effect"
import { PollingRegistry } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { type Log, owned, shape, withLogs } from "../support/index.ts"
import { until } from "../support/workers.ts"
import { cellsOver } from "./workers/cells.ts"

export const HELD = { initialDelay: "1 hour" }

/** Starts a thread from the bundle of `workers/lives.ts`. */
export const livesOf = (worker: URL) =>
  Effect.fnUntraced(function* (data: object, options: PollingThread.Options = {}) {
    const cells = cellsOver()
    const making = PollingThread.make(worker, { ...options, data: { ...data, buffer: cells.buffer } })
    const { close, task: thread } = yield* owned(making)
    const status = PollingThread.status(thread)
    const asleepAfter = (runs: number) => until(Effect.map(status, (s) => s.state === "sleeping" && s.runs >= runs))
    const values = Stream.map(PollingThread.results(thread), (exit) =>
      Exit.isSuccess(exit) ? exit.value : shape(exit)
    )
    const read = Effect.forkChild(Stream.runCollect(values), { startImmediately: true })
    return { asleepAfter, cells, close, read, status, thread }
  })

/** A test with its logs captured, and a registry of its own. */
export const test = (
  name: string,
  body: (logs: Array<Log>) => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>
) => it.effect(name, () => Effect.provide(withLogs(body), PollingRegistry.layer))

export const entries = Effect.map(PollingRegistry.report, ({ tasks }) => tasks)

export const healthIs = (wanted: boolean) =>
  until(Effect.map(PollingRegistry.report, ({ healthy }) => healthy === wanted))
