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

export const logDropped = (world: World, task: Task): void => {
  if (task.runsFor.length > 0) world.lost = [...world.lost, ...task.runsFor.map((time) => `dropped ${time}`)].sort()
  task.runsFor = []
}

/** Lost matches are thinned as failures are. */
export const logLost = (world: World, task: Task, how: "given up" | "skipped", match: number): void => {
  const { count, loggedAt } = task.lostInARow[how] ?? { count: 0, loggedAt: 0 }
  const logged = count < 10 || world.now >= loggedAt + 60_000
  task.lostInARow = { ...task.lostInARow, [how]: { count: count + 1, loggedAt: logged ? world.now : loggedAt } }
  if (logged) world.lost = [...world.lost, `${how} ${match}`].sort()
}

export const endSeries = (task: Task): void => {
  task.lostInARow = {}
  task.inARow = 0
  task.kindsLogged = []
}
