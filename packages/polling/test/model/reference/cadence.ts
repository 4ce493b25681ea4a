// What each cadence answers after a run, as docs/cadences.md has it.
import { EPOCH } from "../machine.ts"
import type { Pace } from "../program.ts"
import type { Outcome } from "../trace.ts"
import type { Task } from "./state.ts"

/** The time from the end of the last run to the next one, the kind of that run, or how the schedule ends. */
export type Answer = number | "match" | "retry" | "backlog" | "ends" | "dies"

/** A cron matches on the multiples of its `millis`. */
export const latestMatch = ({ millis }: Pace, time: number): number => time - ((EPOCH + time) % millis)

export const matchAfter = (cron: Pace, time: number): number => latestMatch(cron, time) + cron.millis

/** A run of which only the time is known counts as a good one. */
export const hasFailed = ({ outcome }: Task): boolean => outcome !== undefined && !outcome.startsWith("ok")

const resultOf = (outcome: Outcome | undefined): number | undefined =>
  outcome?.startsWith("ok:") ? Number(outcome.slice(3)) : undefined

export const hasMore = (pace: Pace, outcome: Outcome | undefined): boolean =>
  (pace.kind === "drain" || pace.kind === "cron") && (resultOf(outcome) ?? -1) >= (pace.atLeast ?? Infinity)

/** Only an error is put to `giveUpOn`: no defect, and no interruption. */
const givesUp = ({ ownFailures, outcome, pace }: Task): boolean =>
  (outcome === "fail" || outcome === "timeout") && ownFailures >= (pace.giveUp?.after ?? Infinity)

export const isRetried = (task: Task): boolean =>
  task.pace.retry !== undefined && hasFailed(task) && task.retry !== "given up"

/** How long the schedule takes to answer. */
export const thinkingTime = (task: Task): number =>
  task.pace.kind === "dynamic" && !isRetried(task) && !givesUp(task) ? (task.pace.slow ?? 0) : 0

/** `cutOff`: the user's code has passed the timeout without an answer. */
export const ask = (task: Task, cutOff: boolean): Answer => {
  const { outcome, pace } = task
  const result = resultOf(outcome)
  if (givesUp(task)) return "ends"
  if (isRetried(task)) return "retry"
  if (hasMore(pace, outcome)) return "backlog"
  switch (pace.kind) {
    case "duration":
    case "fixedDelay":
    case "drain":
      return pace.millis
    case "cron":
      return "match"
    case "selfUpdating":
      if (hasFailed(task)) return task.interval || pace.millis || 1000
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
  }
}
