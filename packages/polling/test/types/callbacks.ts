// A callback among the options knows the task's result and error, however the task beside it is written.
import { Effect, Schedule } from "effect"
import { Cadence, PollingPromise, PollingTask } from "../../src/index.ts"

declare const batch: Effect.Effect<{ rows: number }, { _tag: "Down" }>
declare const fetchBatch: (signal: AbortSignal) => Promise<{ rows: number }>
const policy = { initial: 1, max: 2 }

PollingPromise.start(({ signal }) => fetchBatch(signal), { schedule: Cadence.drain(1, ({ rows }) => rows > 0) })
PollingPromise.start(({ signal }) => fetchBatch(signal), { schedule: Cadence.until(1, ({ rows }) => rows > 0) })
PollingPromise.start(({ signal }) => fetchBatch(signal), {
  schedule: Cadence.backoff(
    Cadence.drain(1, ({ rows }) => rows > 0),
    policy
  )
})
PollingPromise.start(({ signal }) => fetchBatch(signal), {
  // @ts-expect-error: the result has no such field.
  schedule: Cadence.drain(1, ({ count }) => count > 0)
})

PollingTask.make(
  Effect.map(batch, ({ rows }) => rows),
  { schedule: Cadence.drain(1, (rows) => rows > 0) }
)
PollingTask.make(batch, { schedule: Schedule.exponential(1).pipe(Cadence.drain(({ rows }) => rows > 0)) })
PollingTask.make(batch, { schedule: Cadence.cron("0 3 * * *").pipe(Cadence.backoff(policy)) })

batch.pipe(PollingTask.waitFor({ until: ({ rows }) => rows > 0, schedule: 1, retryIf: ({ _tag }) => _tag === "Down" }))
