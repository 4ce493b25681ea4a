// Which failures the default log takes: the first ten in a row, then each new kind, and one a minute.
// During a stop it takes them all.
import type { Outcome } from "../trace.ts"
import type { Task, World } from "./state.ts"

/** Where `onFailure` has failed too, an error names the kind before a defect does, and the run's before the handler's. */
const kindOf = (...outcomes: Array<Outcome>): Outcome =>
  outcomes.find((o) => o === "fail" || o === "timeout") ?? outcomes.find((o) => o === "die") ?? "interrupt"

export const logFailure = (world: World, task: Task, ...outcomes: Array<Outcome>): void => {
  const kind = kindOf(...outcomes)
  const known = task.kindsLogged.includes(kind)
  if (!known) task.kindsLogged = [...task.kindsLogged, kind]
  if (++task.inARow > 10 && known && !task.stopping && world.now < task.loggedAt + 60_000) return
  task.loggedAt = world.now
  world.errorLogs++
}

/** The log is also thinned for a whole name or group, once more than ten of its tasks fail. Which lines stay is left open. */
export const mayBeThinned = (world: World): boolean =>
  world.tasks.length > 10 && world.tasks.filter((task) => task !== undefined && task.failures > 0).length > 10

export const logLost = (world: World, how: "given up" | "dropped", time: number): void =>
  void (world.lost = [...world.lost, `${how} ${time}`].sort())

/** The log names each rerun that nobody will make. One in flight may yet be finished. */
export const dropReruns = (world: World, task: Task, going?: number): void => {
  const kept = task.reruns.find(({ at }) => at === going)
  for (const rerun of task.reruns) if (rerun !== kept) logLost(world, "dropped", rerun.at)
  task.reruns = kept === undefined ? [] : [kept]
}

export const endSeries = (task: Task): void => {
  task.inARow = 0
  task.kindsLogged = []
}
