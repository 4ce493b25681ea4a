import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import { optionalInterval } from "../../options/interval.ts"
import { refuseSynonyms, requireOptions } from "../../options/require.ts"
import { readCalendar } from "../calendar.ts"
import type { Appointment, CronTimes, Description, Step, Timing } from "../description.ts"

/** A run that begins within this many milliseconds of its time is on time: no timer is exact. */
const ON_TIME = 1000

interface Options {
  readonly timeZone?: unknown
  readonly jitter?: unknown
  readonly skipIfLate?: unknown
}

export const cron = (expression: unknown, options: Options): Description => {
  requireOptions("cron options", options, '{ timeZone: "Europe/Paris" }')
  refuseSynonyms(options, "timeZone", ["timezone", "tz"])
  const calendar = readCalendar(expression, options.timeZone)
  const jitter = optionalInterval("cron jitter", options.jitter) ?? 0
  const skipIfLate = optionalInterval("cron skipIfLate", options.skipIfLate) ?? Infinity

  const appointmentFor = (match: number, { context }: Timing): Appointment => {
    const most = jitter === 0 ? 0 : Math.min(jitter, calendar.next(match) - match)
    const delay = most === 0 ? 0 : Math.floor(most * Context.get(context, Random.Random).nextDoubleUnsafe())
    return { match, at: match + delay, confirm }
  }

  function confirm(this: Appointment, now: number, timing: Timing): Appointment {
    if (now - this.at < ON_TIME) return this
    // All the matches that were missed give one run, for the latest.
    const latest = calendar.latest(now)
    const missed = latest > this.match ? appointmentFor(latest, timing) : this
    if (now - missed.at <= Math.max(skipIfLate, ON_TIME)) return missed
    timing.settledUntil = missed.match
    return times.after(missed.match, timing)
  }

  const times: CronTimes = { calendar, after: (instant, timing) => appointmentFor(calendar.next(instant), timing) }

  const step: Step = (run, timing) => {
    timing.match = undefined
    return times.after((timing.settledUntil ??= run.endedAtWall), timing)
  }

  return {
    label: `cron(${calendar.label}, ${jitter}, ${skipIfLate})`,
    estimate: () => "cron",
    start: (timing) =>
      Effect.sync(() => {
        if (!timing.crons?.includes(times)) timing.crons = [...(timing.crons ?? []), times]
        return step
      })
  }
}
