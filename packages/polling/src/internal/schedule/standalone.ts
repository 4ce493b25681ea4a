// A cadence that times something other than a task: an `Effect.repeat`, or the restarts of a thread. It has a record of
// its own. Time counts from when it is set up, a run has no length, and matches that have passed give one run at once.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { timersOf } from "../clock/timers.ts"
import { activate } from "./active.ts"
import { type AnyExit, asEffect, type CadenceSpec, isEnd, UNKNOWN_SUCCESS } from "./spec.ts"
import * as Progress from "./progress.ts"

/** The milliseconds that follow a run which ends at this time of the wall clock. */
export type DelayAfter = (exit: AnyExit, wall: number) => Effect.Effect<number | "end", unknown, unknown>

const NO_REQUESTS: Progress.Requests = { paused: false, stopping: false, reruns: undefined }

interface Options {
  /** Gets what a task would log as a warning. */
  readonly warn?: (warning: string) => void
  /** A cron then waits for its next match, whatever has passed since the last run. */
  readonly forgetsMatches?: boolean
}

export const standalone = /* @__PURE__ */ Effect.fnUntraced(function* (spec: CadenceSpec, options: Options = {}) {
  const timers = timersOf(yield* Clock.Clock)
  const schedule = yield* activate(spec, yield* Effect.context<never>())
  schedule.takeWarnings()?.forEach((warning) => options.warn?.(warning))
  const progress = Progress.emptyProgress()
  progress.anchor = timers.monotonic()

  const delayAfter: DelayAfter = (input, wall) =>
    Effect.suspend(() => {
      const now = { monotonic: timers.monotonic(), wall }
      // `Effect.repeat` gives a cadence that reads no result whatever its Effect has returned.
      const exit = input?._tag === undefined ? UNKNOWN_SUCCESS : input
      const wasForMatch = progress.reason === "match"
      if (wasForMatch) Progress.catchUp(schedule, progress, { ...now, wall: progress.at })
      Progress.claim(schedule, progress, NO_REQUESTS, "schedule", now)
      if (options.forgetsMatches) progress.doneUntil = wall
      Progress.complete(schedule, progress, { beganAt: now.monotonic, endedAt: now.monotonic }, exit, wall)
      const run = Progress.lastRunOf(progress, now)
      return Effect.map(
        asEffect(() => schedule.step(run)),
        (next) => {
          Progress.plan(schedule, progress, run, next, now)
          if (progress.reason === "match" && progress.at <= wall) Progress.catchUp(schedule, progress, now)
          for (const notice of Progress.takeNotices(progress) ?? [])
            if (typeof notice === "string") options.warn?.(notice)
          return isEnd(next) ? "end" : Math.max(0, Progress.timeLeft(progress, now))
        }
      )
    })
  return delayAfter
})
