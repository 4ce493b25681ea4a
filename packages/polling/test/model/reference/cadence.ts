// What each cadence answers after a run.
import type { Task } from "./state.ts"

/** The time from the end of the last run to the next one, or how the schedule ends. */
export const nextDelay = (task: Task): number | "ends" | "dies" => {
  const { lastExit = "", pace } = task
  const succeeded = lastExit.startsWith("ok")
  const result = lastExit.startsWith("ok:") ? Number(lastExit.slice(3)) : undefined
  switch (pace.kind) {
    case "duration":
    case "fixedDelay":
      return pace.millis
    case "fixedRate": {
      if (pace.millis === 0) return 0
      let tick = (task.origin ??= task.startedAt)
      while (tick <= task.startedAt || tick < task.endedAt) tick += pace.millis
      return tick - task.endedAt
    }
    case "selfUpdating":
      if (!succeeded) return task.interval || pace.millis || 1000
      return (task.interval = result ?? task.interval)
    case "dynamic": {
      const answer = pace.answers[task.runs % pace.answers.length] ?? -1
      return (task.interval = answer < 0 ? task.interval : answer)
    }
    case "recurs":
      return task.steps++ < pace.times ? pace.millis : "ends"
    case "broken":
      return task.steps++ < pace.times ? pace.millis : "dies"
    case "until":
      return result !== undefined && result >= pace.atLeast ? "ends" : pace.millis
    case "backoff":
      if (!succeeded) return task.steps < pace.times ? 2 ** task.steps++ : "ends"
      task.steps = 0
      return pace.millis
  }
}
