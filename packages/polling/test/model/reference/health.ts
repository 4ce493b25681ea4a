// What the registry's report says, and the promise that nothing stops in silence.
import type { Rest } from "../trace.ts"
import { rowOf } from "./rows.ts"
import { addressOf, inFlight, isInNamedGroup, live, type Task, type World } from "./state.ts"
import { wantsTurn } from "./task.ts"

/** A task is shown until it is told to stop or ends. One that a fault has ended stays until someone has seen to it. */
const isShown = (world: World, task: Task): boolean =>
  addressOf(world, task) !== undefined &&
  (task.fault ? !world.dismissed.includes(task.id) : !task.stopping && task.phase !== "stopped")

const hangs = (world: World, task: Task): boolean =>
  (task.phase === "working" || task.phase === "finalizing") &&
  world.now > task.workBeganAt + (task.spec.timeout ?? Infinity)

/** A fault in a group's key is no reason to restart the process. */
const isStuck = (world: World, task: Task): boolean => {
  const ahead = live(world).find((other) => task.key !== undefined && other.key === task.key && inFlight(other))
  const isLost = (other: Task) => other.stopping && (other.missed || hangs(world, other))
  const holders = live(world).filter((other) => other.key !== undefined && inFlight(other))
  const starves = task.key !== undefined && wantsTurn(world, task) && holders.every(isLost)
  if (task.fault !== undefined) return task.key === undefined || hangs(world, task)
  return hangs(world, task) || (ahead !== undefined && isLost(ahead)) || starves
}

export const objectionToReport = (world: World, rest: Rest): string | undefined => {
  const shown = world.tasks.filter((task): task is Task => task !== undefined && isShown(world, task))
  const alone = shown.filter((task) => !isInNamedGroup(world, task))
  const group = world.program.group?.named ? 1 : 0
  const least = alone.filter((task) => world.open || !task.fault).length + (world.open ? group : 0)
  const most = world.calls.some(({ call }) => call.op === "close") ? alone.length + group : least
  if (rest.listed < least || rest.listed > most) return `the registry should list ${most} entries`
  if (!world.open) return undefined

  const stuck = shown.filter((task) => isStuck(world, task))
  const unhealthy = new Set([
    ...[...stuck, ...shown.filter(({ fault, key }) => fault || rowOf(world, key)?.unusable)].map((task) =>
      addressOf(world, task)
    ),
    ...world.rows.flatMap(({ key, unusable }) => (unusable && group > 0 ? [`key ${key}`] : []))
  ])
  if (rest.unhealthy.join() !== [...unhealthy].sort().join()) return `the unhealthy should be [${[...unhealthy]}]`
  const entries = new Set(stuck.map((task) => (isInNamedGroup(world, task) ? "group" : task.id))).size
  return rest.stuck === entries ? undefined : `${entries} entries should be stuck`
}

/** The program has given it an interval that is infinite, or the task that it took over from such an `initialDelay`. */
const mayRestForEver = ({ endedAt, pace }: Task): boolean =>
  pace.millis === Infinity || endedAt === Infinity || (pace.kind === "dynamic" && pace.answers.includes(Infinity))

/** The user's code is computing its delay, or another run has its key or the group's last turn. */
const awaitsOtherWork = (world: World, task: Task): boolean => {
  const limited = world.program.group?.concurrency !== undefined
  const others = live(world).filter((other) => other !== task && other.key !== undefined)
  const holds = (other: Task) => (other.key === task.key ? other.stopping : limited && inFlight(other))
  return task.phase === "planning" || (task.key !== undefined && others.some(holds))
}

/**
 * Each task that nobody has stopped or paused has a run in flight, has a next run, or is unhealthy and has logged why.
 * It goes by what the library says of itself, and not by the model's own times, so it holds the model to the promise too.
 */
export const objectionToSilence = (world: World, rest: Rest): string | undefined => {
  let faults = 0
  for (const task of world.tasks) {
    const status = task && rest.statuses[task.id]
    if (task === undefined || status === undefined || task.stopping || !world.open) continue
    if (status.state === "sleeping" && status.nextRunAt === undefined) {
      if (!mayRestForEver(task) && !awaitsOtherWork(world, task)) return `silence: task ${task.id} has no next run`
    } else if (status.state === "stopped" && (task.fault || !task.outcome?.startsWith("ok"))) {
      if (++faults > rest.endLogs) return `silence: task ${task.id} has ended without a log line`
      const address = world.dismissed.includes(task.id) ? undefined : addressOf(world, task)
      if (address && !rest.unhealthy.includes(address))
        return `silence: task ${task.id} has ended, and is not unhealthy`
    }
  }
  return undefined
}
