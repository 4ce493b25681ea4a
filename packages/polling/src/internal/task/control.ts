// Watching and steering a task from outside. None of these runs anything itself: each changes the state, or waits.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { InvalidOption } from "../../PollingError.ts"
import { mayBeFinalizer } from "../runtime/finalizer.ts"
import { inherit } from "../runtime/inheritance.ts"
import type { AnyExit } from "../schedule/spec.ts"
import { describe } from "../schedule/schedules.ts"
import { activate } from "../schedule/active.ts"
import { nextRunAt } from "./health.ts"
import * as nextRun from "./nextRun.ts"
import type { RunInFlight, State, Task } from "./state.ts"
import { beginStop } from "./stop.ts"
import { enclosingTasks } from "./userCode.ts"

/** `PollingTask.Status` describes the fields. */
export interface Status {
  readonly state: State
  readonly runs: number
  readonly failures: number
  readonly consecutiveFailures: number
  readonly lastExit: Option.Option<AnyExit>
  readonly lastSuccessAt: Option.Option<number>
  readonly nextRunAt: Option.Option<number>
  readonly runningSince: Option.Option<number>
}

export const status = (task: Task): Status => ({
  state: task.state,
  runs: task.runs,
  failures: task.failures,
  consecutiveFailures: task.consecutiveFailures,
  lastExit: Option.fromUndefinedOr(task.lastExit),
  lastSuccessAt: Number.isNaN(task.lastSuccessAt) ? Option.none() : Option.some(task.lastSuccessAt),
  nextRunAt: Option.fromUndefinedOr(nextRunAt(task)),
  runningSince: Option.fromUndefinedOr(task.run?.startedAt)
})

/** Unlike awaiting the fiber, this returns only when the task has been cleaned up after. */
export const awaitEnd = (task: Task): Effect.Effect<void> =>
  Effect.flatMap(mayBeFinalizer, (finalizer) => {
    const ended = task.waitUntil(() => task.ended)
    return finalizer && task.container?.open === false ? Effect.andThen(stopWhenIdle(task), ended) : ended
  })

/**
 * The caller may be a finalizer that runs before the task's own, and would wait for that one for ever. The scope is
 * closing, so the task begins no more runs, and nothing is lost by stopping it as soon as it has none in flight.
 */
const stopWhenIdle = (task: Task): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    if (task.stopping || task.finalExit !== undefined) return Effect.void
    if (task.run === undefined) return Effect.ignore(beginStop([task], "abandon", fiber))
    return Effect.andThen(
      task.waitUntil(() => task.run === undefined || task.stopping),
      stopWhenIdle(task)
    )
  })

export const join = (task: Task): Effect.Effect<unknown, unknown> =>
  Effect.andThen(awaitEnd(task), Fiber.join(task.fiber))

export const awaitIdle = (task: Task): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const draining = (): boolean => task.waitingIn?.awaited === "event loop" && !task.paused && task.mayRunAgain
    // After an edit, a rerun is not yet ready while the key's old task is still ending.
    const asked = (): boolean => task.wantsToRun || (task.reruns?.next(task.paused) !== undefined && task.mayRunAgain)
    const idle = (): boolean =>
      task.stopping ? task.ended : !(task.run ?? task.computing ?? task.finalExit) && !asked() && !draining()
    return idle() || enclosingTasks(fiber).includes(task) ? Effect.void : task.waitUntilThenYield(idle)
  })

/**
 * The outcome of a run that begins after the call, or for `runOrJoin` and `refreshIfOlder` of the one in flight if there
 * is one. It is interrupted as soon as none can begin.
 */
export const runAndWait = (
  task: Task,
  caller: "runAndWait" | "runOrJoin" | "refresh" | "refreshIfOlder" = "runAndWait"
): Effect.Effect<unknown, unknown> =>
  Effect.withFiber((fiber) => {
    const earlier = task.run
    const shares = (caller === "runOrJoin" || caller === "refreshIfOlder") && earlier?.counted === false
    if (!task.mayRunAgain && !(shares && caller === "runOrJoin")) return Effect.interrupt
    if (enclosingTasks(fiber).includes(task)) {
      const [own, request] = caller.startsWith("run")
        ? ["task's own run", "runNow"]
        : ["value's own task", "PollingTask.runNow(value.task)"]
      throw new InvalidOption({
        option: `caller of ${caller}`,
        value: `the ${own}, which would wait for itself`,
        expected: `the request to ${request}, which does not wait`
      })
    }
    let wanted: RunInFlight | undefined = shares ? earlier : undefined
    let outcome: Effect.Effect<unknown, unknown> | undefined
    const known = (): boolean => {
      const { run } = task
      if (run !== earlier && !run?.isRerun) wanted ??= run
      if (wanted?.counted) outcome ??= task.lastExit
      else if (task.ended || (!task.mayRunAgain && wanted === undefined)) outcome ??= Effect.interrupt
      return outcome !== undefined
    }
    // Watching from before the request, and in the same step, it sees the very run that it asked for.
    const unwatch = task.watch(() => known() && unwatch())
    // A request wakes the task and so all its watchers. Many callers must not each do that for the same run.
    if (!shares && !task.requested) task.request()
    const settled = Effect.onInterrupt(task.waitUntilThenYield(known), () => Effect.sync(unwatch))
    return Effect.flatMap(settled, () => outcome ?? Effect.interrupt)
  })

export const reschedule = (task: Task, input: unknown): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const { history, container, telemetry } = task
    const inherited = inherit(fiber, container?.scope)
    const spec = describe("schedule", input)
    return Effect.map(activate(spec, telemetry?.annotate(inherited) ?? inherited), (schedule) => {
      if (task.stopping || task.finalExit !== undefined) return
      if (history !== undefined) history.words = spec.words
      task.failOnThrow(() => nextRun.reschedule(task, schedule))
      task.wake()
    })
  })
