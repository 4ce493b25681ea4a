// Counts the matches that have no finished run. The total is compared once every task has stopped, so it is left open
// when the library notices each.
import { latestMatch } from "./cadence.ts"
import { addressOf, type Rule, type Task, type World } from "./state.ts"

/** Only a task with a name has metrics. */
export const isCounted = (world: World, task: Task): boolean => addressOf(world, task) !== undefined

const matchesBetween = ({ pace }: Task, after: number, until: number): number =>
  pace.kind === "cron" && after < until ? (latestMatch(pace, until) - latestMatch(pace, after)) / pace.millis : 0

export const miss = (world: World, task: Task, least: number, most = least): void => {
  if (!isCounted(world, task)) return
  world.leastMissed += least
  world.mostMissed += most
}

/** The matches up to `until` that have had no run will have none. */
export const passBy = (world: World, task: Task, until: number): void =>
  miss(world, task, matchesBetween(task, task.settled ?? until, until))

export const dropOwed: Rule = (world, task) => {
  if (task.owed?.isMatch) miss(world, task, 1)
  task.owed = undefined
}

/** The task has stopped, and nobody has it next. Whether a schedule that has ended still misses matches is left open. */
export const missAllDue: Rule = (world, task) => {
  dropOwed(world, task)
  if (task.hasEnded) miss(world, task, 0, matchesBetween(task, task.settled ?? world.now, world.now))
  else passBy(world, task, task.stoppedAt)
  task.settled = undefined
}

/** The clock moves on to `until`. A pause excuses the matches on the way, so they are taken off before they are passed by. */
export const excuse = (world: World, task: Task, until: number): void => {
  if (task.paused && !task.stopping)
    miss(world, task, -matchesBetween(task, Math.max(world.now, task.settled ?? until), until))
}

/** The latest match of a pause may have its run after all, and is then not passed by. */
export const spareLatest: Rule = (world, task) => miss(world, task, 0, task.paused && task.pace.kind === "cron" ? 1 : 0)
