// The heap of a task with a name of its own. Most of it is the name's series in Effect's registry of metrics.
import { setTimeout as sleep } from "node:timers/promises"
import { Context, Effect, Exit, Metric, Scope } from "effect"
import { Cadence, PollingTask } from "effect-polling"
import { finish, heapUsed, trial } from "./trial.ts"

const scope = Scope.makeUnsafe()

const startTask = (name: string): unknown => {
  const schedule = Cadence.backoff("1 hour", { initial: "1 second", max: "1 minute" })
  return Effect.runSync(Scope.provide(PollingTask.make(Effect.void, { name, schedule, timeout: 10_000 }), scope))
}

startTask("sample")
const series = Effect.runSync(Metric.snapshot)

/** Has Effect make the series that the sample has, and keeps nothing of them outside its registry. */
const makeSeries = (name: string): void => {
  for (const { attributes, description, id, state, type } of series) {
    const options = { description, attributes: { ...attributes, "polling.name": name } }
    const metric =
      type === "Histogram"
        ? Metric.histogram(id, { ...options, boundaries: state.buckets.map(([boundary]) => boundary) })
        : type === "Counter"
          ? Metric.counter(id, options)
          : Metric.gauge(id, options)
    metric.updateUnsafe(0, Context.empty())
  }
}

const add = (index: number): unknown => {
  if (trial.name === "its series alone") return makeSeries(`job-${index}`)
  return startTask(trial.name === "a name of its own" ? `job-${index}` : "job")
}

const heapBefore = heapUsed()
for (let index = 0; index < trial.tasks; index++) add(index)
await sleep(100)
const heap = heapUsed() - heapBefore
await Effect.runPromise(Scope.close(scope, Exit.void))
await finish({ heapPerTask: heap / trial.tasks })
