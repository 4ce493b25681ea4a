// Whether a task is well, and its entry in the registry.
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import { CurrentRegistry, type Entry, type Listing, type Registry, toEntry } from "../telemetry/registry.ts"
import type { Task } from "./state.ts"

const format = (millis: number): string => Duration.format(Duration.millis(millis))

export const ended = (fault: string): string => `Polling ended because ${fault}.`

export const overdue = (timeout: number): string => `A run is still going after its timeout of ${format(timeout)}.`

export const tooOld = (maxAge: number): string => `No run has succeeded within its maxAge of ${format(maxAge)}.`

/** A fault has ended it, or a run has outlasted its timeout: it may never run again, whatever its upstream does. */
export const isStuck = ({ extras, fault, run, startedAt, timers }: Task): boolean =>
  fault !== undefined || (run?.counted === false && timers.monotonic() - startedAt > (extras?.timeout ?? Infinity))

/** Why the task is unhealthy, in words that hold no error's text and no result. */
export const problemOf = (task: Task): string | undefined => {
  if (task.fault !== undefined) return ended(task.fault)
  if (task.extras === undefined) return undefined
  const { age, host, timeout } = task.extras
  if (timeout !== undefined && isStuck(task)) return overdue(timeout)
  const excused = task.paused && host?.holdsValue !== true
  return age !== undefined && !excused && age.current >= age.max ? tooOld(age.max) : undefined
}

/** When the sleep ends by the wall clock, if the task is sleeping until a known time. */
export const nextRunAt = (task: Task): number | undefined =>
  task.run === undefined && !task.paused ? task.waitingIn?.endsAt : undefined

class TaskListing implements Listing {
  readonly task: Task
  private readonly registry: Registry

  constructor(task: Task, registry: Registry) {
    this.task = task
    this.registry = registry
  }

  get name(): string {
    return this.task.name ?? ""
  }

  entry(): Entry {
    const { name, task } = this
    const { consecutiveFailures, failures, lastSuccessAt, runs, state } = task
    const problem = problemOf(task)
    return toEntry({
      name,
      state,
      healthy: problem === undefined,
      problem,
      stuck: (problem !== undefined && isStuck(task)) || undefined,
      runs,
      failures,
      consecutiveFailures,
      lastSuccessAt,
      nextRunAt: nextRunAt(task),
      runningSince: task.run?.startedAt
    })
  }

  unlist(): void {
    this.registry.delete(this)
  }
}

/** Puts a named task into the registry of its context. */
export const list = (task: Task): void => {
  if (task.extras === undefined) return
  const registry = Context.get(task.context, CurrentRegistry)
  const listing = (task.extras.listing = new TaskListing(task, registry))
  registry.add(listing)
}
