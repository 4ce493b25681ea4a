import * as Context from "effect/Context"
import * as Scheduler from "effect/Scheduler"

/** Fibers that keep yielding would never be done. Each level of forks takes one round. */
const MAX_ROUNDS = 8

interface Step {
  readonly run: () => void
  readonly priority: number
  readonly dispatcher: Scheduler.SchedulerDispatcher
}

/**
 * Calls `fork`, and takes at once the first steps of the fibers that its fiber forks in turn. They would otherwise
 * begin in a later turn of the event loop. Whatever is left, and all that follows, goes to the scheduler of `context`.
 */
export const withHeadStart = <A>(context: Context.Context<never>, fork: (context: Context.Context<never>) => A): A => {
  const scheduler = Context.get(context, Scheduler.Scheduler)
  let held: Array<Step> | undefined = []
  const holding: Scheduler.Scheduler = {
    executionMode: scheduler.executionMode,
    shouldYield: (fiber) => scheduler.shouldYield(fiber),
    makeDispatcher: () => {
      const dispatcher = scheduler.makeDispatcher()
      return {
        scheduleTask: (run, priority) =>
          held === undefined ? dispatcher.scheduleTask(run, priority) : void held.push({ run, priority, dispatcher }),
        flush: () => dispatcher.flush()
      }
    }
  }
  try {
    const forked = fork(Context.add(context, Scheduler.Scheduler, holding))
    for (let round = 0; round < MAX_ROUNDS; round++) for (const { run } of held.splice(0)) run()
    return forked
  } finally {
    const left = held
    held = undefined
    for (const { dispatcher, priority, run } of left) dispatcher.scheduleTask(run, priority)
  }
}
