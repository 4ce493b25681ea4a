// The everyday loops, written so that any host can run them. Left to itself each would sleep for an hour, so only the
// feature can account for the runs that it records.
import { Clock, Effect, Schema, Stream } from "effect"
import * as Cadence from "../../src/Cadence.ts"
import * as Cursor from "../../src/Cursor.ts"
import * as TaskChecker from "../../src/TaskChecker.ts"

const HOUR = 3_600_000

/** What the runs saw, and the pushes that wait for `wakeOn`, in memory that a worker can share. */
export const recordOver = (buffer = new SharedArrayBuffer(1024)) => {
  const counts = new Int32Array(buffer, 0, 2)
  const fields = new Float64Array(buffer, 8)
  const add = (...seen: [at: number, scheduledAt: number, cursor: number]) => {
    fields.set(seen, 3 * Atomics.load(counts, 0))
    return Atomics.add(counts, 0, 1) + 1
  }
  const runs = () =>
    Array.from({ length: Atomics.load(counts, 0) }, (_, run) => {
      const [at, scheduledAt, cursor] = fields.subarray(3 * run)
      return { at: at!, scheduledAt: scheduledAt!, cursor: cursor! }
    })
  const push = () => void Atomics.store(counts, 1, 1)
  const takePush = () => Atomics.exchange(counts, 1, 0) === 1
  return { buffer, add, runs, push, takePush }
}

export type Recording = ReturnType<typeof recordOver>

export interface Loop {
  readonly schedule: Cadence.Input<never>
  /** The runs that throw, counted from 1. */
  readonly fails?: ReadonlyArray<number>
  /** What a run gives. The default is `{ run, cursor }`, with the cursor moved on by one. */
  readonly result?: (run: number) => unknown
  readonly wakeOn?: boolean
  readonly cursor?: boolean
  readonly flushes?: boolean
  readonly maxAge?: number
}

const drainTo = (last: number) => Cadence.drain(HOUR, ({ run }: { run: number }) => run < last)

export const loops = {
  drain: { schedule: drainTo(5) },
  backoff: { schedule: Cadence.backoff(HOUR, { initial: 100, max: 200 }), fails: [1, 2, 3] },
  selfUpdating: { schedule: Cadence.selfUpdating({ initial: 200 }), fails: [2], result: (run) => (run < 3 ? 0 : HOUR) },
  cron: { schedule: Cadence.cron("* * * * * *") },
  wakeOn: { schedule: HOUR, wakeOn: true },
  flushWithin: { schedule: HOUR, flushes: true },
  runAndWait: { schedule: HOUR },
  Cursor: { schedule: Cadence.backoff(drainTo(4), { initial: 1, max: 1 }), fails: [2], cursor: true },
  maxAge: { schedule: HOUR, maxAge: 300 },
  composed: {
    schedule: Cadence.backoff(drainTo(4), { initial: 100, max: 100 }),
    fails: [2],
    wakeOn: true,
    cursor: true,
    flushes: true
  }
} satisfies Record<string, Loop>

export const step = (loop: Loop, record: Recording, at: number, scheduledAt: number, cursor = 0) => {
  const run = record.add(at, scheduledAt, cursor)
  if (loop.fails?.includes(run)) throw new Error("down")
  return loop.result?.(run) ?? { run, cursor: cursor + 1 }
}

/** The loop for the hosts that take an Effect. */
export const asEffect = (loop: Loop, record: Recording) => {
  const run = (cursor?: number) =>
    Effect.flatMap(Effect.all([Clock.currentTimeMillis, TaskChecker.scheduledAt]), ([at, scheduledAt]) =>
      Effect.try(() => step(loop, record, at, scheduledAt, cursor) as { cursor: number })
    )
  return {
    task: loop.cursor ? Cursor.make({ key: "feed", schema: Schema.Number, initial: 0 }, run) : run(),
    options: {
      schedule: loop.schedule,
      maxAge: loop.maxAge,
      wakeOn: loop.wakeOn ? Stream.filter(Stream.tick(20), record.takePush) : undefined,
      onFailure: () => Effect.void
    }
  }
}
