// Counts the matches that have no finished run. The total is compared once every task has stopped, so it is left open
// when the library notices each.
import { NONE } from "../trace.ts"
import { latestMatch } from "./cadence.ts"
import { addressOf, type Rule, type Task, type World } from "./state.ts"

/** Only a task with a name has metrics. */
export const isCounted = (world: World, task: Task): boolean => addressOf(world, task) !== undefined

const matchesBetween = ({ pace }: Task, after: number, until: number): number =>
  pace.kind === "cron" && after < until ? (latestMatch(pace, until) - latestMatch(pace, after)) / pace.millis : 0

export const miss = (world: World, task: Task, count: number): void => {
  if (isCounted(world, task)) world.missed += count
}

/** The matches up to `until` that have had no run will have none. */
export const passBy = (world: World, task: Task, until: number): void =>
  miss(world, task, matchesBetween(task, task.settled ?? until, until))

export const dropOwed: Rule = (world, task) => {
  if (task.owed?.isMatch) miss(world, task, 1)
  task.owed = undefined
}

/** The task has stopped, and nobody has it next. A schedule that has ended has no matches to miss. */
export const missAllDue: Rule = (world, task) => {
  dropOwed(world, task)
  if (!task.hasEnded) passBy(world, task, task.stoppedAt)
}

/** The clock moves on to `until`. A pause excuses the matches on the way. */
export const excuse = (world: World, task: Task, until: number): void => {
  if (task.paused && task.heir === NONE && isCounted(world, task))
    world.excused += matchesBetween(task, world.now, until)
}
