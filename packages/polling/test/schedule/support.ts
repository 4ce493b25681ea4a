import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { type Cadence, PollingTask } from "../../src/index.ts"
import { counted } from "../support/index.ts"

export const quiet = { onFailure: () => Effect.void }

/** The start times over `millis`, of a task whose runs do what `runs` lists and then succeed at once. */
export const startsOf = Effect.fnUntraced(function* (
  schedule: Cadence.Input<never, never>,
  millis: number,
  runs: Array<Effect.Effect<unknown, unknown>> = []
) {
  const { starts, task } = counted((n) => (runs[n - 1] ?? Effect.void) as Effect.Effect<never>)
  const handle = yield* PollingTask.make(task, { schedule, ...quiet })
  const origin = starts[0]!
  yield* TestClock.adjust(millis)
  yield* PollingTask.cancel(handle)
  return starts.map((start) => start - origin)
})

export const [ok, bad] = [Effect.void, Effect.fail("bad")]

export const gaps = (starts: Array<number>) => starts.slice(1).map((start, index) => start - starts[index]!)

export const onFailure = () => Effect.void
