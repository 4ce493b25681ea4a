import * as Effect from "effect/Effect"
import { optionalInterval } from "../../options/interval.ts"
import { refuseSynonyms, requireOptions } from "../../options/require.ts"
import { unknownOptions } from "../../options/unknown.ts"
import { type Calendar, readCalendar } from "../cron/calendar.ts"
import { type CadenceSpec, type Traits, type Step, withWarning } from "../spec.ts"
import { type CronRule, nextOf } from "../matches.ts"

const OPTIONS = ["timeZone", "jitter", "skipIfLate"]

interface Options {
  readonly timeZone?: unknown
  readonly jitter?: unknown
  readonly skipIfLate?: unknown
}

export const cron = (expression: unknown, options: Options): CadenceSpec => {
  requireOptions("cron options", options, '{ timeZone: "Europe/Paris" }')
  refuseSynonyms(options, "timeZone", ["timezone", "tz"])
  const calendar = readCalendar(expression, options.timeZone)
  const jitter = optionalInterval("cron jitter", options.jitter) ?? 0
  const skipIfLate = optionalInterval("cron skipIfLate", options.skipIfLate) ?? Infinity
  const spec = withWarning(new Cron(calendar, jitter, skipIfLate), calendar.warning)
  return withWarning(spec, unknownOptions("Cadence.cron", options, OPTIONS))
}

/** A class, because there may be one for each of many thousand tasks. */
class Cron implements CadenceSpec, CronRule {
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

  start(traits: Traits): Effect.Effect<Step> {
    if (!traits.crons.includes(this)) traits.crons = traits.crons.concat(this)
    traits.jitters ||= this.jitter > 0
    return Effect.succeed((run) => nextOf(this, traits.crons, run.doneUntil, run.chance))
  }
}
