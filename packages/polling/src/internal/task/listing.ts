// A task in the registry: its entry, its details, and the commands that an operator gives it.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { missedDetails } from "../schedule/missed.ts"
import { cronIn } from "../telemetry/duplicateCrons.ts"
import { type Command, type Details, enlist, type Entry, type Listing, type Operable } from "../telemetry/registry.ts"
import { toDetails, toEntry, unlist } from "../telemetry/registry.ts"
import type { Vitals } from "../telemetry/vitals.ts"
import { nextRunAt, troubleOf } from "./health.ts"
import { awaitWork } from "./idle.ts"
import type { Task } from "./state.ts"
import { hasFinished, vitalsOf } from "./vitals.ts"

const entryOf = (task: Task): Entry => {
  const { consecutiveFailures, failures, lastSuccessAt, runs, state } = task
  const trouble = troubleOf(task)
  return toEntry({
    name: task.name ?? "",
    state,
    healthy: trouble === undefined,
    problem: trouble?.problem,
    stuck: trouble?.stuck || undefined,
    runs,
    failures,
    consecutiveFailures,
    lastSuccessAt,
    nextRunAt: nextRunAt(task),
    runningSince: task.run?.startedAt
  })
}

export const missedAndRerunsOf = ({ progress, reruns }: Task): Pick<Details, "missed" | "reruns"> => {
  const [missed, waiting] = [missedDetails(progress.missed), reruns?.details]
  return { ...(missed && { missed }), ...(waiting && { reruns: waiting }) }
}

export const detailsOf = (task: Task): Details => {
  const { lastFailure, lastRun, recent = [], words = "" } = task.history ?? {}
  const runs = { lastRun, lastFailure, recent, failingSince: task.failingSince }
  return toDetails({ ...entryOf(task), schedule: words, paused: task.paused, ...runs, ...missedAndRerunsOf(task) })
}

export const steer = (task: Task, command: Command): void => {
  if (command._tag === "runNow") task.request()
  else if (command._tag !== "runFor") task[command._tag]()
  else if (!(command.once && task.reruns?.has(command.scheduledAt))) task.runFor(command.scheduledAt)
}

class TaskListing implements Listing, Operable {
  readonly task: Task
  readonly cron: string | undefined
  /** A copy of the task's context, which the task drops as it ends. */
  private context: Context.Context<never> | undefined

  constructor(task: Task) {
    this.task = task
    // The keys of a group may well share a name and a cron.
    this.cron = task.container?.groupContext === undefined ? cronIn(task.history?.words) : undefined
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

  awaitIdle(key: unknown): Effect.Effect<boolean> {
    return key === undefined ? Effect.as(awaitWork([this.task]), true) : Effect.succeed(false)
  }

  unlist(): void {
    if (this.context !== undefined) unlist(this.context, this)
    this.context = undefined
  }
}

/** Puts a named task into the registry of its context. */
export const register = (task: Task): void => {
  const listing = new TaskListing(task)
  task.setListing(listing)
  enlist(task.context, listing)
}
