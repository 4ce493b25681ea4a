// The rules of the `wakeOn` Stream: when it is started, and which wake-ups it owes its task.
import type { Push } from "../program.ts"
import type { Listener, Rule, Task, World } from "./state.ts"
import { answerPush } from "./timing.ts"

const SECOND = 1000
const LONGEST_PAUSE = 30 * SECOND

export const newListener = (now: number): Listener => ({
  stage: "waiting",
  since: now,
  pause: 0,
  unheard: 0,
  catchUpAt: Infinity
})

const update = (task: Task, changes: Partial<Listener>): void => {
  // A stopped task never changes again.
  if (task.phase !== "stopped") task.listener = { ...task.listener!, ...changes }
}

export const mayListen = (world: World, { listener }: Task): boolean =>
  listener?.stage === "waiting" && listener.since <= world.now

/** After a restart one run makes up for what was pushed meanwhile. */
export const listen = (world: World, task: Task): void =>
  update(task, {
    stage: "listening",
    since: world.now,
    catchUpAt: task.listener!.pause > 0 ? world.now + SECOND : Infinity
  })

export const pulled = (task: Task, what: Push): void =>
  update(
    task,
    what === "element" ? { unheard: task.listener!.unheard + 1 } : { stage: what === "end" ? "ended" : "failed" }
  )

const catchUp: Rule = (world, task) => {
  task.woken = true
  answerPush(world, task)
  update(task, { catchUpAt: Infinity })
}

const hear: Rule = (world, task) => {
  catchUp(world, task)
  update(task, { unheard: task.listener!.unheard - 1 })
}

const warn: Rule = (world, task) => {
  const { pause: last, since } = task.listener!
  const pause = last === 0 || world.now - since > LONGEST_PAUSE ? SECOND : Math.min(LONGEST_PAUSE, 2 * last)
  world.warnings++
  update(task, { stage: "waiting", since: world.now + pause, pause, catchUpAt: Infinity })
}

export const listenerMoves = (
  world: World,
  task: Task,
  can: (name: string, rule: Rule, optional?: boolean) => void
) => {
  const { catchUpAt, stage, unheard } = task.listener!
  if (task.stopping) return
  if (unheard > 0) can("hears an element", hear)
  else if (stage === "failed") can("warns of its Stream", warn)
  if (catchUpAt <= world.now || (stage === "ended" && catchUpAt !== Infinity)) can("catches up", catchUp)
}

export const listenerWakesAt = ({ listener, stopping }: Task): number =>
  listener === undefined || stopping ? Infinity : listener.stage === "waiting" ? listener.since : listener.catchUpAt
