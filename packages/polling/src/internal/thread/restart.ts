// The wait before a crashed worker is started again.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { ThreadCrash } from "../../PollingError.ts"
import { logNotices } from "../task/failures.ts"
import type { Task } from "../task/state.ts"
import { FailureLog } from "../telemetry/failureLog.ts"
import { log } from "../telemetry/logs.ts"
import { asEffect, delayOf, type Description, type LastRun, type Step, Timing } from "../schedule/description.ts"

/** A worker that has lived for this many milliseconds has mended, and its crash starts the schedule afresh. */
const MENDED_AFTER = 600_000

/** Whatever the schedule says, crashes that follow one another this closely are kept apart by a pause that doubles. */
const SHORT_LIFE = 10_000
const FIRST_PAUSE = 100
const LONGEST_PAUSE = 1000

export class Restart {
  private readonly description: Description
  /** For the crashes since a worker last mended. */
  private series: { readonly step: Step; readonly timing: Timing; readonly lines: FailureLog } | undefined = undefined
  private crashes: number = 0
  private least: number = 0

  constructor(description: Description) {
    this.description = description
  }

  /** Logs the crash of a worker that began at the monotonic time `startedAt`, and waits. False if it gives up. */
  wait(crash: ThreadCrash, startedAt: number, task: Task): Effect.Effect<boolean, unknown> {
    return Effect.gen({ self: this }, function* () {
      const { timers } = task
      const endedAt = timers.monotonic()
      if (endedAt - startedAt >= MENDED_AFTER) this.series = undefined
      const least = endedAt - startedAt < SHORT_LIFE ? this.least : 0
      this.least = Math.min(LONGEST_PAUSE, least * 2 || FIRST_PAUSE)

      const context = yield* Effect.context<never>()
      // The cast is safe: the public signature takes only a schedule that needs no services.
      const withServices = Effect.setContext(context as Context.Context<unknown>)
      if (this.series === undefined) {
        const timing = new Timing(context)
        timing.origin = endedAt
        this.crashes = 0
        this.series = { timing, lines: new FailureLog(), step: yield* withServices(this.description.start(timing)) }
      }
      const { lines, step, timing } = this.series
      const life: LastRun = {
        exit: Exit.fail(crash),
        startedAt: endedAt,
        endedAt,
        endedAtWall: timers.wall(),
        failuresInARow: ++this.crashes
      }
      timing.settledUntil = undefined
      const next = yield* withServices(asEffect(() => step(life, timing)))
      logNotices(task, timing)
      if (next === "end") return false

      const delay = Duration.millis(Math.max(least, delayOf(next, life)))
      const message = `Polling thread crashed; starting it again in ${Duration.format(delay)}`
      const line = lines.failed(message, Cause.die(crash), endedAt)
      if (line !== undefined) log(context, line)
      yield* Effect.sleep(delay)
      return true
    })
  }
}
