import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import { optionalInterval } from "../../options/interval.ts"
import { refuseSynonyms, requireOptions } from "../../options/require.ts"
import { unknownOptions } from "../../options/unknown.ts"
import { type Calendar, readCalendar } from "../cron/calendar.ts"
import { type Appointment, type CronTimes, type Description, type Step, type Timing } from "../description.ts"
import { withWarning } from "../description.ts"

/** A run that begins within this many milliseconds of its time is on time: no timer is exact. */
const ON_TIME = 1000

const OPTIONS = ["timeZone", "jitter", "skipIfLate"]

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
  const description = withWarning(new Cron(calendar, jitter, skipIfLate), calendar.warning)
  return withWarning(description, unknownOptions("Cadence.cron", options, OPTIONS))
}

/** A class, because there may be one for each of many thousand tasks. */
class Cron implements Description, CronTimes {
  readonly calendar: Calendar
  readonly jitter: number
  readonly skipIfLate: number

  constructor(calendar: Calendar, jitter: number, skipIfLate: number) {
    this.calendar = calendar
    this.jitter = jitter
    this.skipIfLate = skipIfLate
  }

  get label(): string {
    return `cron(${this.calendar.label}, ${this.jitter}, ${this.skipIfLate})`
  }

  get words(): string {
    return this.calendar.words
  }

  estimate(): "cron" {
    return "cron"
  }

  start(timing: Timing): Effect.Effect<Step> {
    return Effect.sync(() => {
      if (!timing.crons?.includes(this)) timing.crons = timing.crons?.concat(this) ?? [this]
      return this.step.bind(this)
    })
  }

  after(instant: number, timing: Timing): Appointment {
    return new Match(this, this.calendar.next(instant), timing)
  }

  private step(...[run, timing]: Parameters<Step>): Appointment {
    timing.match = undefined
    return this.after((timing.settledUntil ??= run.endedAtWall), timing)
  }
}

class Match implements Appointment {
  readonly match: number
  readonly at: number
  private readonly cron: Cron

  constructor(of: Cron, match: number, { context, crons = [of] }: Timing) {
    // A later match of any cron in the schedule would settle this one too.
    const next = of.jitter === 0 ? match : Math.min(...crons.map(({ calendar }) => calendar.next(match)))
    const most = Math.min(of.jitter, next - match)
    this.cron = of
    this.match = match
    this.at = most === 0 ? match : match + Math.floor(most * Context.get(context, Random.Random).nextDoubleUnsafe())
  }

  confirm(now: number, timing: Timing): Appointment {
    if (now - this.at < ON_TIME) return this
    const { calendar, skipIfLate } = this.cron
    // All the matches that were missed give one run, for the latest.
    const latest = calendar.latest(now)
    const missed = latest > this.match ? new Match(this.cron, latest, timing) : this
    // A clock that went far back by mistake, and is put right, comes upon the match that it had left off at.
    const settled = timing.settledBefore !== undefined && calendar.latest(timing.settledBefore) === latest
    if (!settled && now - missed.at <= Math.max(skipIfLate, ON_TIME)) return missed
    if (!settled) timing.say({ lost: "skipped", match: missed.match, why: "it is later than skipIfLate allows" })
    timing.settledUntil = missed.match
    return this.cron.after(missed.match, timing)
  }
}
