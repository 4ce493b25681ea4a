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

/** A worker that has lived for this many milliseconds has mended, and its crash starts the schedule afresh. */
const MENDED_AFTER = 600_000

/** Whatever the schedule says, crashes that follow one another this closely are kept apart by a pause that doubles. */
const SHORT_LIFE = 10_000

export class Restart {
  private readonly spec: CadenceSpec
  /** For the crashes since a worker last mended. */
  private series: { readonly delayAfter: DelayAfter; readonly lines: FailureLog } | undefined = undefined
  private readonly pauses: RestartPause = new RestartPause(100, 1000)
  private least: number = 0

  constructor(spec: CadenceSpec) {
    this.spec = spec
  }

  /** Logs the crash of a worker that began at the monotonic time `startedAt`, and waits. False if it gives up. */
  wait(crash: ThreadCrash, startedAt: number, task: Task): Effect.Effect<boolean, unknown> {
    return Effect.gen({ self: this }, function* () {
      const { timers } = task
      const endedAt = timers.monotonic()
      if (endedAt - startedAt >= MENDED_AFTER) this.series = undefined
      const least = endedAt - startedAt < SHORT_LIFE ? this.least : 0
      this.least = this.pauses.after(least === 0 ? Infinity : 0)

      const context = yield* Effect.context<never>()
      // The cast is safe: the public signature takes only a schedule that needs no services.
      const withServices = Effect.setContext(context as Context.Context<unknown>)
      if (this.series === undefined) {
        const warn = (warning: string): void => log(context, Effect.logWarning(warning))
        const delayAfter = yield* standalone(this.spec, { warn, forgetsMatches: true })
        this.series = { delayAfter, lines: new FailureLog() }
      }
      const { delayAfter, lines } = this.series
      const next = yield* withServices(delayAfter(Exit.fail(crash), timers.wall()))
      if (next === "end") return false

      const delay = Duration.millis(Math.max(least, next))
      const message = `Polling thread crashed; starting it again in ${Duration.format(delay)}`
      const line = lines.failed(message, Cause.die(crash), endedAt)
      if (line !== undefined) log(context, line)
      yield* Effect.sleep(delay)
      return true
    })
  }
}
