// One contender in one scenario, in this process alone. Takes a `Trial` as JSON and prints a `Sample` as JSON.
import { setTimeout as sleep } from "node:timers/promises"
import { quantile, type Sample } from "./sample.ts"
import { ageHeap, contenderFor, finish, heapUsed, profiled, trial } from "./trial.ts"

const { tasks, interval, spread, warmUp, window } = trial

const SLICES = 200
const STOPPED_ONE_BY_ONE = Math.min(2000, Math.floor(tasks / 5))

// Typed arrays, so that the harness's own data is not in the heap figure.
const lastRun = new Float64Array(tasks)
const lateness = new Float32Array(tasks * (Math.ceil(window / interval) + 2))
let runs = 0
let counting = false

const work = (index: number): void => {
  const now = performance.now()
  if (counting) lateness[runs++] = now - (lastRun[index] ?? 0) - interval
  lastRun[index] = now
}

/** The milliseconds that `action` takes, to the end of the promise that it may give. */
const time = async (action: () => unknown): Promise<number> => {
  const began = performance.now()
  const pending = action()
  if (pending instanceof Promise) await pending
  return performance.now() - began
}

const contender = await contenderFor(work)
const heapBefore = heapUsed()
ageHeap()

let starting = 0
const slices = spread ? SLICES : 1
const origin = performance.now()
for (let slice = 0; slice < slices; slice++) {
  const wait = origin + (slice * interval) / slices - performance.now()
  if (wait > 0) await sleep(wait)
  starting += await time(() =>
    contender.start(Math.floor((slice * tasks) / slices), Math.floor(((slice + 1) * tasks) / slices))
  )
}

// Two minor collections move the tasks to the old generation. One that allocates little would pay for that in the window.
globalThis.gc?.({ type: "minor" })
globalThis.gc?.({ type: "minor" })
await sleep(warmUp)
const [{ system, user }, elapsed] = await profiled(async () => {
  const [cpuBefore, began] = [process.cpuUsage(), performance.now()]
  counting = true
  await sleep(window)
  counting = false
  return [process.cpuUsage(cpuBefore), performance.now() - began] as const
})

const heap = heapUsed() - heapBefore

// Evenly through the tasks. The first half warms the code up.
const stops: Array<number> = []
for (let i = 0; i < STOPPED_ONE_BY_ONE; i++) {
  // In one go they would take a few milliseconds, and so all fall into one slow or quick spell of the machine.
  if (i % 100 === 0) await sleep(25)
  stops.push(await time(() => contender.stopOne(Math.floor((i * tasks) / STOPPED_ONE_BY_ONE))))
}
const warmStops = stops.slice(stops.length / 2)
const stopAll = await time(() => contender.stopAll())

const late = lateness.subarray(0, runs)
const sample: Sample = {
  cpuPerRun: (user + system) / runs,
  heapPerTask: heap / tasks,
  runsDone: (100 * runs) / ((tasks * elapsed) / interval),
  lateP50: quantile(late, 0.5),
  lateP99: quantile(late, 0.99),
  startOne: (1000 * starting) / tasks,
  stopOneP50: 1000 * quantile(warmStops, 0.5),
  stopOneP99: 1000 * quantile(warmStops, 0.99),
  stopAll: (stopAll * tasks) / (tasks - STOPPED_ONE_BY_ONE)
}
await finish(sample)
