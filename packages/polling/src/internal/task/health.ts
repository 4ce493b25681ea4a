// Whether a task is well, and its entry in the registry.
import type * as Context from "effect/Context"
import { inWords } from "../options/show.ts"
import { timeText } from "../telemetry/logs.ts"
import { type Command, type Details, enlist, type Entry, type Listing, type Operable } from "../telemetry/registry.ts"
import { toDetails, toEntry, unlist } from "../telemetry/registry.ts"
import type { Vitals } from "../telemetry/vitals.ts"
import type { Task, Trouble } from "./state.ts"
import { hasFinished, vitalsOf } from "./vitals.ts"

export const ended = (fault: string): string => `Polling ended because ${fault}.`

export const overdue = (timeout: number): string => `A run is still going after its timeout of ${inWords(timeout)}.`

export const tooOld = (maxAge: number): string => `No run has succeeded within its maxAge of ${inWords(maxAge)}.`

export const NO_NEXT_RUN = "Its schedule or initialDelay has not given the next run's time for over a minute."

/** Its run has outlasted its timeout. */
export const hangs = ({ run, timeout, timers }: Task): boolean =>
  run?.counted === false && timers.monotonic() - run.beganAt > (timeout ?? Infinity)

/** It has been stopped, and its run goes on past its timeout or its deadline. */
export const isLost = (task: Task): boolean => task.stopping && (hangs(task) || task.deadline?.missed === true)

export const NO_TURN: Trouble = { problem: "Runs of removed tasks, past their limits, hold every turn.", stuck: true }

/** A fault has ended it, or a hung run holds it up: it may never run again, whatever its upstream does. */
export const isStuck = (task: Task): boolean =>
  task.fault !== undefined || hangs(task) || task.owner?.troubleOf?.(task)?.stuck === true

/** Why the task is unhealthy, in words that hold no error's text and no result. */
export const problemOf = (task: Task): string | undefined => {
  if (task.fault !== undefined) return ended(task.fault)
  const { age, host, timeout } = task
  if (timeout !== undefined && hangs(task)) return overdue(timeout)
  const trouble = task.owner?.troubleOf?.(task)
  if (trouble !== undefined) return trouble.problem
  const excused = task.paused && host?.holdsValue !== true
  if (excused) return undefined
  if (task.computing?.late) return NO_NEXT_RUN
  if (age !== undefined && age.current >= age.max) return tooOld(age.max)
  const heldUntil = typeof task.schedule === "number" ? undefined : task.schedule.heldUntil
  if (heldUntil === undefined || heldUntil <= task.timers.wall()) return undefined
  return `The wall clock has gone back, and no match runs until it has passed ${timeText(heldUntil)} again.`
}

/** When the sleep ends by the wall clock, if the task is sleeping until a known time. */
export const nextRunAt = (task: Task): number | undefined =>
  task.run === undefined && !task.paused ? task.waitingIn?.endsAt : undefined

export const entryOf = (task: Task): Entry => {
  const { consecutiveFailures, failures, lastSuccessAt, runs, state } = task
  const problem = problemOf(task)
  return toEntry({
    name: task.name ?? "",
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

export const detailsOf = (task: Task): Details => {
  const { lastFailure, lastRun, recent = [], words = "" } = task.history ?? {}
  return toDetails({ ...entryOf(task), schedule: words, paused: task.paused, lastRun, lastFailure, recent })
}

export const steer = (task: Task, command: Command): void => {
  if (command._tag === "runFor") task.runFor(command.scheduledAt)
  else if (command._tag === "runNow") task.request()
  else task[command._tag]()
}

class TaskListing implements Listing, Operable {
  readonly task: Task
  /** The task lets go of its own as it ends. */
  private context: Context.Context<never> | undefined

  constructor(task: Task) {
    this.task = task
    this.context = task.context
  }

  get name(): string {
    return this.task.name ?? ""
  }

  get operable(): Operable {
    return this
  }

  entry(): Entry {
    return entryOf(this.task)
  }

  vitals(): Vitals {
    return vitalsOf([this.task])
  }

  finished(): boolean {
    return hasFinished(this.task)
  }

  details(key: unknown): Details | undefined {
    return key === undefined ? detailsOf(this.task) : undefined
  }

  obey(command: Command, key: unknown): boolean {
    if (key === undefined) steer(this.task, command)
    return key === undefined
  }

  unlist(): void {
    if (this.context !== undefined) unlist(this.context, this)
    this.context = undefined
  }
}

/** Puts a named task into the registry of its context. */
export const list = (task: Task): void => {
  const listing = new TaskListing(task)
  task.setListing(listing)
  enlist(task.context, listing)
}
