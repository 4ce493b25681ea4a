// Tells a world that the rest of the trace is sure to refuse, so that the search need not try every order from it.
// A mistake here can only make a good trace fail.
import { mayBeThinned } from "./reference/log.ts"
import type { Pending, Task, World } from "./reference/state.ts"
import type { Event, Outcome, Rest } from "./trace.ts"

export const lookAhead = (trace: ReadonlyArray<Event>): ((world: World, at: number) => boolean) => {
  /** By task, the places of its runs in the trace. */
  const runs: Array<Array<number> | undefined> = []
  const outcomes: Array<Outcome | undefined> = []
  const nextRest: Array<Rest | undefined> = []
  for (let at = trace.length - 1; at >= 0; at--) {
    const event = trace[at]!
    if (event.is === "run") (runs[event.task] ??= []).unshift(at)
    if (event.is === "return") outcomes[event.id] = event.outcome
    nextRest[at] = event.is === "rest" ? event : nextRest[at + 1]
  }

  const cannotMakeItsRuns = (task: Task): boolean => {
    const own = runs[task.id] ?? []
    const mayFlushOn = task.lastRun !== undefined && "atLeast" in task.pace
    if (task.stopping && !mayFlushOn && task.begun + (task.lastRun === "owed" ? 1 : 0) < own.length) return true
    return (runs[task.replaces]?.at(-1) ?? -1) > (own[0] ?? Infinity)
  }

  const cannotGiveItsOutcome = (world: World, { awaited, call, id, owes, stage }: Pending): boolean => {
    const outcome = outcomes[id]
    if (stage !== "applied" || outcome === undefined || outcome === "interrupt") return false
    const keys = outcome.split("late ")[1]?.split(",") ?? []
    // A close names just the deadlines that it has to report, and nothing takes one of those from it.
    const owed = owes.filter((task) => awaited.includes(task)).map((task) => `${world.tasks[task]!.key ?? "task"}`)
    const count = (list: Array<string>, key: string): number => list.filter((other) => other === key).length
    if (call.op === "close") return owed.some((key) => count(owed, key) > count(keys, key))
    const named = keys.length
    const tasks = awaited.map((task) => world.tasks[task]!)
    const late = tasks.filter(({ missed }) => missed).length
    const mayBeLate = tasks.filter(({ missed, phase }) => missed || phase !== "stopped").length
    return named < late || named > mayBeLate
  }

  // No log line and no stop signal is ever taken back.
  const isPast = (world: World, rest: Rest | undefined): boolean =>
    rest !== undefined &&
    (world.lateLogs > rest.lateLogs ||
      (world.errorLogs > rest.errorLogs && !mayBeThinned(world)) ||
      world.warnings > rest.warnings ||
      world.tasks.some((task) => task?.stopping && rest.statuses[task.id]?.state.startsWith("stop") === false))

  return (world, at) =>
    isPast(world, nextRest[at]) ||
    world.tasks.some((task) => task !== undefined && cannotMakeItsRuns(task)) ||
    world.calls.some((pending) => cannotGiveItsOutcome(world, pending))
}
