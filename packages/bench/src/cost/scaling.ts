// What one operation costs at its size, and at ten times that.
import { Effect, Logger, Metric } from "effect"
import { PollingRegistry } from "effect-polling"
import { GROWTH } from "./sample.ts"
import { operations } from "./scaling/operations.ts"
import { ageHeap, finish, profiled, trial } from "./trial.ts"

const [TURNS, SMALL_PER_TURN] = [2, 4]

const operation = operations.get(trial.name)
if (operation === undefined) throw new Error(`No operation is named "${trial.name}".`)

/** In milliseconds. The other threads compile and collect, in amounts that have little to do with the job in hand. */
const mainThreadCpu = (): number => {
  const { system, user } = process.threadCpuUsage()
  return (system + user) / 1000
}

/** The CPU for the job, without its set-up. Each has a scope, a registry and metrics of its own. */
const costAt = (size: number): Promise<number> =>
  Effect.gen(function* () {
    const job = yield* operation.setUp(size)
    // This moves the set-up to the old generation and out of the caches, where only a small one would have stayed.
    ageHeap()
    const before = mainThreadCpu()
    yield* job
    return mainThreadCpu() - before
  }).pipe(
    Effect.scoped,
    Effect.provide([PollingRegistry.layer, Logger.layer([])]),
    Effect.provideService(Metric.MetricRegistry, new Map()),
    Effect.runPromise
  )

// Noise only ever adds to a cost, and so does code that is not yet compiled. So the quickest turn counts. It has several
// small jobs, since a single one could slip between the collections and interruptions that every large one meets.
let [smallCpu, largeCpu] = [await costAt(operation.size), Infinity]
await profiled(async () => {
  for (let turn = 0; turn < TURNS; turn++) {
    largeCpu = Math.min(largeCpu, await costAt(GROWTH * operation.size))
    let sum = 0
    for (let small = 0; small < SMALL_PER_TURN; small++) sum += await costAt(operation.size)
    smallCpu = Math.min(smallCpu, sum / SMALL_PER_TURN)
  }
})
await finish({ smallCpu, largeCpu })
