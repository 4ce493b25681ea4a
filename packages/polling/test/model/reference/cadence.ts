// What each cadence answers after a run.
import type { Pace } from "../program.ts"
import type { Outcome } from "../trace.ts"
import { matchAfter, withJitter } from "./cron.ts"
import { logLost } from "./log.ts"
import type { Task, World } from "./state.ts"

/** The time from the end of the last run to the next one, the cron's next match, or how the schedule ends. */
export type Wait = number | "match" | "ends" | "dies"

/** A run of which only the time is known counts as a good one. */
export const hasFailed = ({ outcome }: Task): boolean => outcome !== undefined && !outcome.startsWith("ok")

const resultOf = (outcome: Outcome | undefined): number | undefined =>
  outcome?.startsWith("ok:") ? Number(outcome.slice(3)) : undefined

export const hasMore = ({ outcome, pace }: Task): boolean =>
  (pace.kind === "drain" || pace.kind === "cron") && (resultOf(outcome) ?? -1) >= (pace.atLeast ?? Infinity)

/** Only an error is put to `giveUpOn`: no defect, and no interruption. */
const givesUp = ({ ownFailures, outcome, pace }: Task): boolean =>
  (outcome === "fail" || outcome === "timeout") && ownFailures >= (pace.giveUp?.after ?? Infinity)

/** `times` counts for each match. A task that has taken over from another goes by the failures in a row. */
const retriesMade = (task: Task, times = Infinity): number => {
  if (task.carriesOn) return Math.max(0, task.ownFailures - 1) % (times + 1)
  return task.retriesOf === task.match ? task.retries : 0
}

const isRetried = (task: Task): boolean => {
  const { retry } = task.pace
  return retry !== undefined && hasFailed(task) && retriesMade(task, retry.times) < (retry.times ?? Infinity)
}

/** Its retries are used up. */
export const givesUpMatch = (task: Task): boolean =>
  task.pace.retry !== undefined && task.match !== undefined && hasFailed(task) && !isRetried(task) && !givesUp(task)

/** How long the schedule takes to answer. */
export const thinkingTime = (task: Task): number =>
  task.pace.kind === "dynamic" && !isRetried(task) && !givesUp(task) ? (task.pace.slow ?? 0) : 0

/** `cutOff`: the user's code has passed the timeout without an answer. */
export const nextWait = (world: World, task: Task, cutOff: boolean): Wait => {
  const { outcome, pace } = task
  task.origin ??= task.startedAt
  if (pace.kind === "cron" && !hasMore(task)) task.settled ??= task.endedAt
  task.hasMore = hasMore(task)
  if (givesUp(task)) return "ends"
  const asked = outcome === "fail" ? Math.max(0, pace.retry?.retryAfter ?? 0) : 0
  if (isRetried(task)) return retry(world, task, pace.retry!, asked)

  task.retries = task.waits = 0
  if (pace.retry !== undefined && hasFailed(task) && task.match !== undefined) {
    logLost(world, task, "given up", task.match)
    task.match = task.takenOver = undefined
  }
  const wait = byBase(task, cutOff)
  task.carriesOn = false
  if (wait === "ends" || wait === "dies" || asked === 0 || asked <= lengthOf(task, wait)) return wait
  return waitAsAsked(world, task, asked)
}

/** It stands also past a match, which then has its run at the end. Of two matches, only the later does. */
const waitAsAsked = (world: World, task: Task, asked: number): number => {
  const { pace } = task
  const next = pace.kind === "cron" ? matchAfter(pace, task.settled!) : Infinity
  if (next + pace.millis <= task.endedAt + asked) logLost(world, task, "skipped", next)
  task.backingOff = "retry"
  return asked
}

const lengthOf = ({ endedAt, pace, settled }: Task, wait: number | "match"): number =>
  wait !== "match" ? wait : pace.kind === "cron" ? withJitter(pace, matchAfter(pace, settled!)) - endedAt : NaN

/** The policy's wait ends at the next match. One that the error has asked for stands. */
const retry = (
  world: World,
  task: Task,
  { factor = 2, initial, max, times }: NonNullable<Pace["retry"]>,
  asked: number
): Wait => {
  const { pace } = task
  const made = retriesMade(task, times)
  if (task.carriesOn) task.waits = made
  Object.assign(task, { backingOff: "retry", retries: made + 1, retriesOf: task.match, carriesOn: false })
  const wait = Math.min(max, initial * factor ** task.waits++)
  if (asked > 0) return waitAsAsked(world, task, asked)
  return pace.kind === "cron" && matchAfter(pace, task.settled!) <= task.endedAt + wait ? "match" : wait
}

const byBase = (task: Task, cutOff: boolean): Wait => {
  const { pace } = task
  const failed = hasFailed(task)
  const result = resultOf(task.outcome)
  if (failed && (pace.kind === "recurs" || pace.kind === "broken" || "grows" in pace)) task.backingOff = "foreign"
  switch (pace.kind) {
    case "duration":
    case "fixedDelay":
      return pace.millis
    case "cron":
      return task.hasMore ? 0 : "match"
    case "fixedRate": {
      if (pace.millis === 0) return 0
      let tick = task.origin!
      while (tick <= task.startedAt || tick < task.endedAt) tick += pace.millis
      return tick - task.endedAt
    }
    case "selfUpdating":
      if (failed) return task.interval || pace.millis || 1000
      return (task.interval = result ?? task.interval)
    case "dynamic": {
      const answer = pace.answers[task.begun % pace.answers.length] ?? -1
      return (task.interval = answer < 0 || cutOff ? task.interval : answer)
    }
    case "recurs":
      return task.steps++ < pace.times ? pace.millis : "ends"
    case "broken":
      return task.steps++ < pace.times ? pace.millis : "dies"
    case "until":
      return result !== undefined && result >= pace.atLeast ? "ends" : pace.millis
    case "drain":
      if (task.hasMore) return (task.steps = 0)
      return pace.grows ? pace.millis * 2 ** task.steps++ : pace.millis
    case "backoff":
      if (!failed) return ((task.steps = 0), pace.millis)
      if (task.carriesOn) task.steps = retriesMade(task)
      if (task.steps >= pace.times) return "ends"
      task.backingOff = "retry"
      return 2 ** task.steps++
  }
}
