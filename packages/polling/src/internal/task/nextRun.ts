// Decides when the next run is due.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Pull from "effect/Pull"
import { UserCode } from "./userCode.ts"
import { readInterval, requireInterval } from "../options/interval.ts"
import { noteLastRun, type Stepper, warnKept } from "../time/stepper.ts"
import { requireEffect } from "../options/require.ts"
import type { AnyExit, Task } from "./state.ts"
import { logProblem } from "../telemetry/telemetry.ts"

/** Milliseconds, or the Effect that computes them. */
export type InitialDelay = number | Effect.Effect<unknown, unknown, unknown>

/** Throws on a bad written delay. */
export const readInitialDelay = (delay: unknown): InitialDelay => {
  if (delay === undefined) return 0
  if (!Effect.isEffect(delay)) return requireInterval("initialDelay", delay)
  requireEffect("initialDelay", delay)
  return delay
}

export const scheduleFirstRun = (task: Task, delay: InitialDelay): void => {
  const begin = (millis: number): void => dueIn(task, millis, task.timers.monotonic())
  if (typeof delay === "number") return begin(delay)
  const computed = Effect.scoped(delay).pipe(
    Effect.flatMap((value) => {
      const millis = readInterval("initialDelay", value)
      return typeof millis === "number" ? Effect.succeed(millis) : Effect.fail(millis)
    }),
    Effect.catchCause((cause) =>
      Effect.as(Effect.logWarning("Polling initialDelay not usable; starting now", cause), 0)
    )
  )
  compute(task, computed, task.context, (exit) => begin(exit._tag === "Success" ? exit.value : 0))
}

/** Delays count from the end of the last run, also when `late` says that this is called some time after it. */
export const scheduleNextRun = (task: Task, late: boolean = false): void => {
  const schedule = task.schedule
  if (typeof schedule === "number") return dueAfterLastRun(task, schedule, late ? task.timers.since(task.endedAt) : 0)
  compute(task, nextDelay(task, schedule), schedule.context, (exit) => {
    if (exit._tag === "Success") dueAfterLastRun(task, exit.value, task.timers.since(task.endedAt))
    else task.outcome = Pull.isDoneCause(exit.cause) ? task.lastExit : exit
  })
}

/** Forgets the planned run: the timer, and the computation if it is still going. */
export const cancelNextRun = (task: Task): void => {
  const nextDelayCode = task.nextDelayCode
  task.nextDelayCode = undefined
  task.due = false
  task.waitingIn?.leave(task)
  nextDelayCode?.abort()
}

const nextDelay = (task: Task, stepper: Stepper): Effect.Effect<number, unknown, unknown> => {
  const endedAt = noteLastRun(task, stepper.timing)
  // The cast is safe: a run has ended, or there would be no next one to plan.
  const lastExit = task.lastExit as AnyExit
  return Effect.suspend(() => stepper.step(endedAt, lastExit)).pipe(
    Effect.flatMap(([, duration]) => {
      const millis = Duration.toMillis(duration)
      if (millis >= 0) return Effect.succeed((stepper.lastGood = millis))
      const invalid = Cause.die(readInterval("schedule", duration))
      const kept = stepper.lastGood
      return kept === undefined ? Effect.failCause(invalid) : Effect.as(warnKept(invalid, kept), kept)
    }),
    Effect.catchCause((cause): Effect.Effect<never, unknown> => {
      if (Pull.isDoneCause(cause)) return Effect.failCause(cause)
      const logged = logProblem(task, "Polling ended because its schedule failed", cause)
      return Effect.andThen(logged, Effect.orDie(Exit.failCause(cause)))
    })
  )
}

/** The user's code may be slow, so it runs beside the loop, which parks as it does for any sleep. */
const compute = (
  task: Task,
  delay: Effect.Effect<number, unknown, unknown>,
  context: Context.Context<never>,
  apply: (exit: Exit.Exit<number, unknown>) => void
): void => {
  const nextDelayCode = (task.nextDelayCode = new UserCode(task))
  nextDelayCode.fork(delay, context).addObserver((exit) => {
    nextDelayCode.ended = true
    if (task.nextDelayCode !== nextDelayCode) return
    task.nextDelayCode = undefined
    apply(exit)
    task.wake()
  })
}

const dueAfterLastRun = (task: Task, delay: number, elapsed: number): void => {
  if (delay > 0) return dueIn(task, delay - elapsed, task.endedAt + elapsed)
  // A zero interval is a real sleep, so that the task is seen at rest between runs.
  task.dueAt = task.endedAt
  task.timers.set(task, 0)
}

const dueIn = (task: Task, delay: number, now: number): void => {
  task.dueAt = now + delay
  if (delay <= 0) task.due = true
  else if (delay !== Infinity) task.timers.set(task, delay)
}
