// A named task on a Clock that can be set, and its runs as times of day.
import { it } from "@effect/vitest"
import { Effect, type Scope } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingRegistry, PollingTask, TaskChecker } from "../../src/index.ts"
import { driftingClock } from "./driftingClock.ts"
import { type Log, owned, withLogs } from "./index.ts"

export const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000]
export const MIDNIGHT = Date.parse("2026-06-01T00:00Z")

export const utc = (cron: string, options?: Cadence.CronOptions) => Cadence.cron(cron, { timeZone: "UTC", ...options })

/** "03:00" on the first day, "+1 03:00" on the next, and with seconds and milliseconds only if it has some. */
export const show = (time: number) => {
  const days = Math.floor((time - MIDNIGHT) / DAY)
  const clock = new Date(time)
    .toISOString()
    .slice(11, 23)
    .replace(/(:00)?\.000$/, "")
  return days === 0 ? clock : `${days > 0 ? "+" : ""}${days} ${clock}`
}

/** A test with its logs captured, and a registry of its own. */
export const test = (
  name: string,
  body: (logs: Array<Log>) => Generator<Effect.Effect<unknown, unknown, Scope.Scope>, void, never>
) => it.effect(name, () => Effect.provide(withLogs(body), PollingRegistry.layer))

/** The lines other than those of failed runs. */
export const notices = (logs: Array<Log>) =>
  logs.filter(({ text }) => !text.startsWith("Polling run failed")).map(({ level, text }) => `${level} ${text}`)

export const problems = Effect.map(PollingRegistry.report, ({ tasks }) =>
  tasks.map((entry) => `${entry.name}: ${entry.problem ?? "well"}${entry.stuck ? " Stuck." : ""}`)
)

type Body = (run: number, scheduledAt: number) => Effect.Effect<unknown, unknown>

/** The Clock at the first midnight, and a task that notes its runs and then does what `body` says. */
export const nights = Effect.fnUntraced(function* (body: Body = () => Effect.void, from: number | string = MIDNIGHT) {
  const { jump, now, provide } = yield* driftingClock(from)
  const runs: Array<{ at: number; scheduledAt: number }> = []
  const run = Effect.flatMap(TaskChecker.scheduledAt, (scheduledAt) =>
    body(runs.push({ at: now(), scheduledAt }), scheduledAt)
  )
  return {
    run,
    runs,
    jump,
    now,
    provide,
    /** Lets time pass until the wall clock shows this many hours since the first midnight. */
    until: (hours: number) => Effect.suspend(() => TestClock.adjust(MIDNIGHT + hours * HOUR - now())),
    /** When each run began, and what it was for if that differs. */
    seen: () => runs.map(({ at, scheduledAt }) => show(at) + (at === scheduledAt ? "" : ` for ${show(scheduledAt)}`)),
    matches: () => runs.map(({ scheduledAt }) => show(scheduledAt))
  }
})

export const nightly = Effect.fnUntraced(function* (options: PollingTask.Options, body?: Body, from?: number | string) {
  const clock = yield* nights(body, from)
  const made = yield* owned(clock.provide(PollingTask.make(clock.run, { name: "job", ...options })))
  return { ...clock, ...made }
})

export const down = Effect.fail("down")
