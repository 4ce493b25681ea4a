// What it costs to start many different crons, as a service with a schedule for each customer does when it boots.
import { setTimeout as sleep } from "node:timers/promises"
import { Cron } from "croner"
import { Effect, Exit, Option, Scope } from "effect"
import { Cadence, PollingTask } from "effect-polling"
import { ageHeap, cpuOf, finish, heapUsed, profiled, trial } from "./trial.ts"

const ZONES = ["Europe/Paris", "America/New_York", "Australia/Sydney", "Asia/Tokyo"]

/** Daily, on working days, weekly, monthly and yearly. No two of the first 7,200 are the same. */
const cronOf = (index: number): readonly [expression: string, zone: string] => {
  const turn = Math.floor(index / 5)
  const minute = (turn * 7) % 1440
  const [day, month] = [1 + (turn % 28), 1 + (turn % 12)]
  const dates = ["* * *", "* * 1-5", `* * ${turn % 7}`, `${day} * *`, `${day} ${month} *`][index % 5]
  return [`${minute % 60} ${Math.floor(minute / 60)} ${dates}`, ZONES[index % ZONES.length] ?? "UTC"]
}

interface Started {
  /** How many have found their first match. */
  waiting(): number
  stop(): unknown
}

const work = (): void => {}

const withCroner = async (): Promise<Started> => {
  const jobs = Array.from({ length: trial.tasks }, (_, index) => {
    const [expression, timezone] = cronOf(index)
    return new Cron(expression, { timezone }, () => work())
  })
  return {
    waiting: () => jobs.filter((job) => job.isRunning()).length,
    stop: () => jobs.forEach((job) => job.stop())
  }
}

const withCadence = async (): Promise<Started> => {
  const scope = Scope.makeUnsafe()
  const start = (index: number) => {
    const [expression, timeZone] = cronOf(index)
    return PollingTask.make(
      Effect.sync(() => work()),
      { schedule: Cadence.cron(expression, { timeZone }) }
    )
  }
  const indexes = Array.from({ length: trial.tasks }, (_, index) => index)
  const tasks = await Effect.runPromise(Scope.provide(Effect.forEach(indexes, start), scope))
  return {
    waiting: () => tasks.filter((task) => Option.isSome(Effect.runSync(PollingTask.status(task)).nextRunAt)).length,
    stop: () => Effect.runPromise(Scope.close(scope, Exit.void))
  }
}

const heapBefore = heapUsed()
ageHeap()
let started: Started | undefined
const cpu = await profiled(() =>
  cpuOf(async () => {
    started = await (trial.name === "croner" ? withCroner() : withCadence())
    // Work that a contender puts off counts too.
    await sleep(100)
  })
)
const heap = heapUsed() - heapBefore
// A few may be in a run.
if ((started?.waiting() ?? 0) < 0.99 * trial.tasks) throw new Error(`${trial.name} has not scheduled its crons.`)
await started?.stop()
await finish({ startCpu: cpu / trial.tasks, heapPerTask: heap / trial.tasks })
