// Gathers the facts of a task's health. `telemetry/health.ts` judges them.
import * as Progress from "../schedule/progress.ts"
import { type Facts, healthOf } from "../telemetry/health.ts"
import type { Task, Trouble } from "./state.ts"

/** How long the run in flight has been going, if it has a timeout to be judged by. */
const runningFor = ({ run, timeout, timers }: Task): number | undefined =>
  timeout !== undefined && run?.counted === false ? timers.monotonic() - run.beganAt : undefined

/** Its run has outlasted its timeout. */
const hangs = (task: Task): boolean => (runningFor(task) ?? 0) > (task.timeout ?? Infinity)

/** It has been stopped, and its run goes on past its timeout or its deadline. */
export const isLost = (task: Task): boolean => task.stopping && (hangs(task) || task.deadline?.missed === true)

export const NO_TURN: Trouble = { problem: "Runs of removed tasks, past their limits, hold every turn.", stuck: true }

export const factsOf = (task: Task): Facts => {
  const { age, fault, container, timeout } = task
  const heldUntil = Progress.heldUntil(task.progress)
  return {
    fault,
    // Only a group and the cluster can start an ended task again, and only they have a `troubleOf`.
    startsAgainInPlace: container?.troubleOf !== undefined,
    runningFor: runningFor(task),
    timeout,
    containerTrouble: fault === undefined ? container?.troubleOf?.(task) : undefined,
    paused: task.paused && task.hooks?.holdsValue !== true,
    scheduleIsSilent: task.computing?.late,
    age: age?.current,
    maxAge: age?.max,
    clockBehind: heldUntil !== undefined && heldUntil > task.timers.wall() ? heldUntil : undefined
  }
}

export const troubleOf = (task: Task): Trouble | undefined => healthOf(factsOf(task))

export const problemOf = (task: Task): string | undefined => troubleOf(task)?.problem

/** When the sleep ends by the wall clock, if the task is sleeping until a known time. */
export const nextRunAt = (task: Task): number | undefined =>
  task.run === undefined && !task.paused ? task.waitingIn?.endsAt : undefined
