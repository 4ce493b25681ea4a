// Waiting for the work that tasks have at one moment. Unlike a wait for a task's next sleep, this one ends however busy the
// task stays. Every host waits with it for the tasks that it runs.
import * as Effect from "effect/Effect"
import type { Task } from "./state.ts"
import { enclosingTasks } from "./userCode.ts"

/**
 * Notes what the task has in flight, due or asked for now. The function that it gives says whether any of that is left. Call
 * that at each of the task's notifications, since it follows the runs as they begin.
 */
const noteWork = (task: Task): (() => boolean) => {
  const calledAt = task.timers.monotonic()
  const { reruns } = task
  const lastRerun = reruns === undefined ? 0 : reruns.finished + reruns.count
  let latestScheduledAt = task.run
  /** The schedule's latest run is part of the work, and so is any backlog that follows it. */
  let awaitsLatest = true
  /** Its next run is part of the work, unless something holds that back. */
  let awaitsNext = task.requested || task.hasPush || task.due || (task.run === undefined && !(task.dueAt > calledAt))

  return () => {
    const { dueAt, paused, progress, run } = task
    if (task.stopping || task.finalExit !== undefined) return !task.ended
    if (run !== undefined && run !== latestScheduledAt && !run.isRerun) {
      awaitsLatest = awaitsNext || (run.isBacklog ? awaitsLatest : dueAt < calledAt)
      awaitsNext = false
    }
    latestScheduledAt = run
    const awaitsRerun = reruns !== undefined && reruns.finished < lastRerun
    if (run !== undefined && (run.isRerun ? awaitsRerun : awaitsLatest)) return true
    if (!task.mayRunAgain) return false
    if (awaitsRerun && reruns.next(paused) !== undefined) return true
    if (awaitsNext && (task.requested || task.dueFor !== undefined)) return true
    if (paused || !awaitsLatest) return false
    const hasNoTimeYet = task.computing !== undefined || Number.isNaN(dueAt)
    // A time may have come though its alarm has not rung.
    return hasNoTimeYet || progress.reason === "backlog" || dueAt < calledAt || (awaitsNext && dueAt === calledAt)
  }
}

const awaitAll = (tasks: ReadonlyArray<Task>): Effect.Effect<void> =>
  Effect.callback((resume) => {
    const watches = new Set<() => void>()
    for (const task of tasks) {
      const isLeft = noteWork(task)
      if (!isLeft()) continue
      const unwatch = task.watch(() => {
        if (isLeft() || !watches.delete(unwatch)) return
        unwatch()
        // A watcher is called from within a step of the loop, which is to finish first.
        if (watches.size === 0) resume(Effect.yieldNow)
      })
      watches.add(unwatch)
    }
    if (watches.size === 0) resume(Effect.void)
    return Effect.sync(() => watches.forEach((unwatch) => unwatch()))
  })

/**
 * Waits for the work that the tasks have now, but not for the caller's own task. A task that is replaced meanwhile leaves its
 * work to the one that `successorOf` gives.
 */
export const awaitWork = (
  tasks: ReadonlyArray<Task>,
  successorOf: (task: Task) => Task | undefined = () => undefined
): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const enclosing = enclosingTasks(fiber)
    // The successor of the caller's task cannot run before the caller has ended either.
    const own = new Set(tasks.filter((task) => enclosing.includes(task)).flatMap((task) => [task, successorOf(task)]))
    const others = tasks.filter((task) => !own.has(task))
    return Effect.flatMap(awaitAll(others), () => {
      const successors = others.flatMap((task) => {
        const next = task.stopping ? successorOf(task) : undefined
        return next === undefined || next === task ? [] : [next]
      })
      return successors.length === 0 ? Effect.void : awaitWork(successors, successorOf)
    })
  })
