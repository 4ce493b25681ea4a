// A task behind promise methods. `PollingPromise.PollingPromise` describes them.
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Scheduler from "effect/Scheduler"
import * as control from "../task/control.ts"
import type { Task } from "../task/state.ts"
import { withCaller } from "./caller.ts"
import { toPromise, toResult } from "./outcome.ts"
import { watchingForOwnRun } from "./ownWait.ts"
import { stopPoller } from "./stop.ts"

/** A wait that yields comes back in a microtask, so that it ends under fake timers without their being advanced. */
const waiting = Context.make(Scheduler.Scheduler, new Scheduler.MixedScheduler("sync"))

const run = <A>(effect: Effect.Effect<A, unknown>): Promise<A> => toPromise(withCaller(waiting), effect)

// Where the runtime has no such symbol, compilers that rewrite `await using` look for this one.
const disposeKey = (): symbol => Symbol.asyncDispose ?? Symbol.for("Symbol.asyncDispose")

const status = (task: Task): object => {
  const { lastExit, lastSuccessAt, nextRunAt, runningSince, ...counts } = control.status(task)
  return {
    ...counts,
    lastResult: Option.getOrUndefined(Option.map(lastExit, toResult)),
    lastSuccessAt: Option.getOrUndefined(lastSuccessAt),
    nextRunAt: Option.getOrUndefined(nextRunAt),
    ...(runningSince._tag === "Some" && { runningSince: runningSince.value })
  }
}

export const makeHandle = (task: Task): object => ({
  cancel: () => run(watchingForOwnRun(task, "cancel", stopPoller(task, "cancel"))),
  runNow: async () => task.request(),
  runAndWait: () => run(watchingForOwnRun(task, "runAndWait", control.runAndWait(task))),
  runOrJoin: () => run(watchingForOwnRun(task, "runOrJoin", control.runAndWait(task, "runOrJoin"))),
  // The new schedule runs in this context, which has the poller's Clock.
  reschedule: (schedule: unknown) => toPromise(task.context, control.reschedule(task, schedule)),
  pause: async () => task.pause(),
  resume: async () => task.resume(),
  status: async () => status(task),
  await: () => run(watchingForOwnRun(task, "await", control.awaitEnd(task))),
  join: () => run(watchingForOwnRun(task, "join", control.join(task))),
  [disposeKey()]: () => run(stopPoller(task, "close"))
})
