// On the parent thread: whether the worker's task is well. It is all read from shared memory, since the worker may be
// blocked, which is when it matters most.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { RunTimeout } from "../../PollingError.ts"
import { OVERRUN, STILL_GOING } from "../task/run.ts"
import { MAX_AGE_UNNAMED } from "../task/start.ts"
import { hasFinished } from "../task/vitals.ts"
import { type Facts, healthOf } from "../telemetry/health.ts"
import { log } from "../telemetry/logs.ts"
import { type Details, enlist, type Entry, type Listing, toDetails, toEntry, unlist } from "../telemetry/registry.ts"
import { longestStretch, missedDetails } from "../schedule/missed.ts"
import { cronIn } from "../telemetry/duplicateCrons.ts"
import type { Vitals } from "../telemetry/vitals.ts"
import { type Stats, processTime, RUNNING, STOP } from "./sharedState.ts"
import { isBlocked, logBlocking } from "./blocked.ts"
import type { Supervisor } from "./supervisor.ts"

const MAX_TIMER = 2 ** 31 - 1

export interface WorkerStatus extends Stats {
  readonly state: "running" | "sleeping" | "stopping" | "stopped"
  readonly paused: boolean
}

export const readStatus = ({ allExited, shared }: Supervisor): WorkerStatus => {
  // Read the flag first. The worker changes it after the stats, so the stats are never older than the flag.
  const running = shared.has(RUNNING) && !Latch.isOpen(allExited)
  let state: WorkerStatus["state"] = running ? "running" : "sleeping"
  if (shared.has(STOP)) state = shared.busy ? "stopping" : "stopped"
  if (Latch.isOpen(allExited)) state = "stopped"
  const stats = shared.read()
  const paused = shared.get("paused") === 1
  return {
    ...stats,
    state,
    paused,
    nextRunAt: state === "sleeping" && !paused ? stats.nextRunAt : NaN,
    runningSince: running ? stats.runningSince : NaN,
    timeoutFrom: running ? stats.timeoutFrom : NaN
  }
}

const factsOf = (supervisor: Supervisor, stats: WorkerStatus, maxAge: number): Facts => ({
  fault: supervisor.fault,
  thread: supervisor.crash !== undefined ? "crashed" : isBlocked(supervisor) ? "blocked" : undefined,
  runningFor: processTime() - stats.timeoutFrom,
  timeout: supervisor.workerOptions?.timeout,
  paused: stats.paused,
  scheduleIsSilent: stats.scheduleIsSilent === 1,
  // The wall clock counts time spent suspended, and the other never steps back.
  age: Math.max(processTime() - stats.freshAt, Date.now() - stats.freshAtWall),
  maxAge,
  clockBehind: stats.heldUntil > Date.now() ? stats.heldUntil : undefined
})

const entryOf = (name: string, supervisor: Supervisor, maxAge: number): Entry => {
  const now = readStatus(supervisor)
  const { consecutiveFailures, failures, lastSuccessAt, nextRunAt, runningSince, runs } = now
  const state = now.paused && now.state === "sleeping" ? "paused" : now.state
  const trouble = healthOf(factsOf(supervisor, now, maxAge))
  const health = { healthy: trouble === undefined, problem: trouble?.problem, stuck: trouble?.stuck || undefined }
  const counts = { runs, failures, consecutiveFailures }
  return toEntry({ name, state, ...health, ...counts, lastSuccessAt, nextRunAt, runningSince })
}

const detailsOf = (entry: Entry, { history, reruns, workerOptions, shared }: Supervisor): Details => {
  const { lastFailure, recent } = history
  const paused = shared.get("paused") === 1
  const { failingSince, missed, missedAt } = shared.read()
  const backlog = { missed: missedDetails({ count: missed, lastAt: missedAt }), reruns: reruns.details }
  return toDetails({
    ...entry,
    schedule: workerOptions?.schedule,
    paused,
    lastRun: recent[0],
    lastFailure,
    recent,
    failingSince,
    ...backlog
  })
}

const vitalsOf = (stats: WorkerStatus, timeout: number = Infinity): Vitals => {
  const wall = Date.now()
  const since = (time: number): number => (time < wall ? wall - time : 0)
  return {
    overdue: since(stats.nextRunAt),
    failing: stats.paused ? 0 : since(stats.failingSince),
    unbounded: timeout === Infinity ? since(stats.runningSince) : 0,
    missed: longestStretch({ longest: stats.longestMissed, longestAt: stats.longestMissedAt }, wall)
  }
}

/** Call it once the first worker's loop has started. `name` and `maxAge` may come from either side: the parent's win. */
export const watchHealth = (supervisor: Supervisor, parentsMaxAge: number | undefined): void => {
  const { workerOptions, task } = supervisor
  if (workerOptions === undefined || task.stopping) return
  const { name, timeout } = workerOptions
  const maxAge = parentsMaxAge ?? workerOptions.maxAge
  logBlocking(supervisor)
  if (timeout !== undefined) logOverruns(supervisor, name, timeout)
  if (name === undefined)
    return maxAge === undefined ? undefined : log(task.context, Effect.logWarning(MAX_AGE_UNNAMED))
  const entry = (): Entry => entryOf(name, supervisor, maxAge ?? Infinity)
  const listing: Listing = {
    name,
    cron: cronIn(workerOptions.schedule),
    entry,
    vitals: () => vitalsOf(readStatus(supervisor), timeout),
    awaitIdle: (key) => (key === undefined ? Effect.as(supervisor.awaitIdle, true) : Effect.succeed(false)),
    finished: () => hasFinished(task) && supervisor.fault === undefined,
    operable: {
      details: (key) => (key === undefined ? detailsOf(entry(), supervisor) : undefined),
      obey: (command, key) => {
        if (key === undefined) supervisor.obey(command)
        return key === undefined
      }
    }
  }
  // A handle that someone keeps must not keep the services.
  let context: Context.Context<never> | undefined = task.context
  enlist(context, listing)
  task.setListing({
    unlist: () => {
      if (context !== undefined) unlist(context, listing)
      context = undefined
    }
  })
}

/** The worker cannot be left to log a run that outlasts its timeout, since that run may be blocking it. */
const logOverruns = (supervisor: Supervisor, name: string | undefined, timeout: number): void => {
  const { task } = supervisor
  const limit = timeout + OVERRUN
  let logged = NaN
  let timer: ReturnType<typeof setTimeout>
  const look = (): void => {
    const { timeoutFrom } = readStatus(supervisor)
    const left = timeoutFrom + limit - processTime()
    timer = setTimeout(look, Math.min(MAX_TIMER, left > 0 ? Math.ceil(left) : limit)).unref()
    if (!(left <= 0) || timeoutFrom === logged) return
    logged = timeoutFrom
    const error = new RunTimeout({ timeout: Duration.millis(timeout), task: name })
    log(task.context, Effect.logError(STILL_GOING, Cause.fail(error)))
  }
  look()
  task.fiber.addObserver(() => clearTimeout(timer))
}
