// What each cadence answers after a run.
import type { Task } from "./state.ts"

/** How long the schedule takes to answer. */
export const thinkingTime = ({ lastExit = "", pace }: Task): number =>
  pace.kind === "dynamic" && (pace.retry === undefined || lastExit.startsWith("ok")) ? (pace.slow ?? 0) : 0

/** Whether the wait after a failure may be a backoff. The schedules of these kinds hold a foreign one. */
export const mayBeBackingOff = ({ pace }: Task): boolean =>
  pace.retry !== undefined || ["recurs", "broken", "backoff"].includes(pace.kind) || "grows" in pace

export const hasMore = ({ lastExit = "", pace }: Task): boolean =>
  pace.kind === "drain" && lastExit.startsWith("ok:") && Number(lastExit.slice(3)) >= pace.atLeast

/** The time from the end of the last run to the next one, or how the schedule ends. */
export const nextDelay = (task: Task, cutOff: boolean): number | "ends" | "dies" => {
  const { lastExit = "", pace } = task
  const succeeded = lastExit.startsWith("ok")
  task.origin ??= task.startedAt
  task.hasMore = false
  if (pace.retry !== undefined && !succeeded) {
    const { factor = 2, initial, max } = pace.retry
    return (task.retryWait = task.retryWait === undefined ? initial : Math.min(max, task.retryWait * factor))
  }
  task.retryWait = undefined
  const result = lastExit.startsWith("ok:") ? Number(lastExit.slice(3)) : undefined
  switch (pace.kind) {
    case "duration":
    case "fixedDelay":
      return pace.millis
    case "fixedRate": {
      if (pace.millis === 0) return 0
      let tick = task.origin
      while (tick <= task.startedAt || tick < task.endedAt) tick += pace.millis
      return tick - task.endedAt
    }
    case "selfUpdating":
      if (!succeeded) return task.interval || pace.millis || 1000
      return (task.interval = result ?? task.interval)
    case "dynamic": {
      const answer = pace.answers[task.runs % pace.answers.length] ?? -1
      return (task.interval = answer < 0 || cutOff ? task.interval : answer)
    }
    case "recurs":
      return task.steps++ < pace.times ? pace.millis : "ends"
    case "broken":
      return task.steps++ < pace.times ? pace.millis : "dies"
    case "until":
      return result !== undefined && result >= pace.atLeast ? "ends" : pace.millis
    case "drain":
      task.hasMore = hasMore(task)
      if (task.hasMore) return (task.steps = 0)
      return pace.grows ? pace.millis * 2 ** task.steps++ : pace.millis
    case "backoff":
      if (!succeeded) return task.steps < pace.times ? 2 ** task.steps++ : "ends"
      task.steps = 0
      return pace.millis
  }
}
