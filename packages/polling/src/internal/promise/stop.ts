import * as Effect from "effect/Effect"
import type { CancelTimeout } from "../../PollingError.ts"
import { holdProcess, releaseProcess } from "../runtime/process.ts"
import type { Task } from "../task/state.ts"
import { beginStop, type StopMode } from "../task/stop.ts"

/** Stops a poller. One that a fault has ended leaves the registry here, since it has no scope whose close would do that. */
export const stopPoller = (task: Task, mode: StopMode): Effect.Effect<void, CancelTimeout> =>
  Effect.withFiber((fiber) => {
    task.listing?.unlist()
    const wait = beginStop([task], mode, fiber)
    if (task.holdsProcess || task.policy.deadline === undefined) return wait
    // The deadline is timed by a sleep that lets the process exit, and whoever awaits the stop must hear how it ended.
    holdProcess()
    return Effect.ensuring(wait, Effect.sync(releaseProcess))
  })
