// The wait before a crashed worker is started again.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { ThreadCrash } from "../../PollingError.ts"
import { RestartPause } from "../runtime/restartPause.ts"
import type { Task } from "../task/state.ts"
import { FailureLog } from "../telemetry/failureLog.ts"
import { log } from "../telemetry/logs.ts"
import type { CadenceSpec } from "../schedule/spec.ts"
import { type DelayAfter, standalone } from "../schedule/standalone.ts"

/** If a worker has lived for this many milliseconds, its crash starts the `restart` schedule from the beginning. */
const STABLE_AFTER = 600_000

/**
 * If workers keep crashing within this many milliseconds of their start, each restart waits for a minimum delay that
 * doubles, whatever the schedule says.
 */
const SHORT_LIFE = 10_000

export class Restart {
  private readonly spec: CadenceSpec
  /** The state of the schedule and of the log, for the crashes since the last stable worker. */
  private series: { readonly delayAfter: DelayAfter; readonly failureLog: FailureLog } | undefined = undefined
  private readonly pauses: RestartPause = new RestartPause(100, 1000)
  /** The minimum delay if the next worker has a short life too. */
  private minDelay: number = 0

  constructor(spec: CadenceSpec) {
    this.spec = spec
  }

  /** Logs the crash of a worker that began at the monotonic time `startedAt`, and waits. False if it gives up. */
  wait(crash: ThreadCrash, startedAt: number, task: Task): Effect.Effect<boolean, unknown> {
    return Effect.gen({ self: this }, function* () {
      const { timers } = task
      const endedAt = timers.monotonic()
      if (endedAt - startedAt >= STABLE_AFTER) this.series = undefined
      const minDelay = endedAt - startedAt < SHORT_LIFE ? this.minDelay : 0
      // A life of Infinity resets the pauses, and one of 0 doubles them.
      this.minDelay = this.pauses.after(minDelay === 0 ? Infinity : 0)

      const context = yield* Effect.context<never>()
      // The cast is safe: the public signature takes only a schedule that needs no services.
      const withServices = Effect.setContext(context as Context.Context<unknown>)
      if (this.series === undefined) {
        const warn = (warning: string): void => log(context, Effect.logWarning(warning))
        const delayAfter = yield* standalone(this.spec, { warn, forgetsMatches: true })
        this.series = { delayAfter, failureLog: new FailureLog() }
      }
      const { delayAfter, failureLog } = this.series
      const next = yield* withServices(delayAfter(Exit.fail(crash), timers.wall()))
      if (next === "end") return false

      const delay = Duration.millis(Math.max(minDelay, next))
      const message = `Polling thread crashed; starting it again in ${Duration.format(delay)}`
      const line = failureLog.failed(message, Cause.die(crash), endedAt)
      if (line !== undefined) log(context, line)
      yield* Effect.sleep(delay)
      return true
    })
  }
}
