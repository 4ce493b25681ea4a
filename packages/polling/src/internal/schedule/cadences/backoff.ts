// Follows one cadence after a success, and waits by another after a failure.
//
// match     03:00                                  03:00
// runs      ✗  ✗    ✗        ✗                ✗    ✗        the wait that would pass a match ends there
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { InvalidOption } from "../../../PollingError.ts"
import { readInterval } from "../../options/interval.ts"
import { disregard, requireFunction } from "../../options/require.ts"
import { asEffect, delayOf, type Description, type Estimate, type LastRun } from "../description.ts"
import { mapAnswer, type Next, type Step, Timing } from "../description.ts"

/** A policy is brought up to the failures of an earlier owner by stepping it, this often at most. */
const MAX_REPLAYED = 100

export interface Limits {
  readonly times?: unknown
  readonly retryAfter?: unknown
}

export class Backoff implements Description {
  private readonly base: Description
  private readonly policy: Description
  private readonly times: number
  private readonly retryAfter: ((error: unknown) => unknown) | undefined

  /** Throws on a bad limit. */
  constructor(base: Description, policy: Description, { retryAfter, times = Infinity }: Limits = {}) {
    if (typeof times !== "number" || !(times >= 0 && Math.floor(times) === times)) {
      throw new InvalidOption({ option: "backoff times", value: times, expected: "a whole number from 0" })
    }
    if (retryAfter !== undefined) requireFunction("backoff retryAfter", retryAfter)
    this.base = base
    this.policy = policy
    this.times = times
    // The cast is safe: the public signature ties it to the task's error.
    this.retryAfter = retryAfter as Backoff["retryAfter"]
  }

  get label(): string {
    return `backoff(${this.base.label}, ${this.policy.label}${this.times === Infinity ? "" : `, ${this.times}`})`
  }

  get words(): string {
    return `${this.base.words}, with backoff`
  }

  get givesUp(): Description["givesUp"] {
    return this.base.givesUp
  }

  estimate(succeeded: boolean, probe: Parameters<Description["estimate"]>[1]): Estimate | undefined {
    const estimate = (succeeded || this.times === 0 ? this.base : this.policy).estimate(succeeded, probe)
    // An error may ask for more than the policy gives.
    return !succeeded && this.retryAfter && typeof estimate === "object" ? { ...estimate, fixed: false } : estimate
  }

  start(timing: Timing): Effect.Effect<Step, never, unknown> {
    // The policy is set up once now, so that a bad interval in it shows before the first failure does.
    return Effect.zipWith(this.base.start(timing), this.policy.start(new Timing(timing.context)), (base) =>
      this.stepWith(base)
    )
  }

  private stepWith(base: Step): Step {
    let series: Series | undefined
    let first = true
    return (run, timing) => {
      const inherited = first && timing.carriesOn ? ((run.failuresInARow ?? 1) - 1) % (this.times + 1) : 0
      first = false
      if (run.exit._tag === "Success") return ((series = undefined), base(run, timing))
      if (this.givesUp?.(run)) return ((timing.afterFailure = "given up"), "end")

      const asked = this.askedFor(run.exit.cause, timing)
      const { match } = timing
      series ??= { waits: undefined, retries: inherited, match }
      if (series.match !== match) Object.assign(series, { retries: 0, match })
      if (series.retries++ < this.times) {
        return mapAnswer(this.nextWait(series, run, timing), (wait) => retryAt(wait, asked, run, timing))
      }
      series = undefined
      const settle = (next: Next): Next => {
        // The base may be another backoff, which goes on retrying or has said this itself.
        if (match !== undefined && timing.takenOver === match && timing.afterFailure !== "retry") {
          timing.say({ lost: "given up", match, why: "its retries are used up" })
          timing.match = timing.takenOver = undefined
        }
        const longer = next !== "end" && asked !== undefined && asked > delayOf(next, run)
        return longer ? retryAt(next, asked, run, timing) : next
      }
      // The wait stands, and the match has its line, also if the base never answers.
      const outer = timing.whenCutOff
      timing.whenCutOff = outer === undefined ? settle : (next) => outer(settle(next))
      if (match !== undefined) timing.takenOver = match
      return mapAnswer(base(run, timing), settle)
    }
  }

  private nextWait(series: Series, run: LastRun, timing: Timing): ReturnType<Step> {
    if (series.waits !== undefined) return series.waits(run, timing)
    return Effect.flatMap(this.policy.start(timing), (waits) => {
      series.waits = waits
      const wait = asEffect(() => waits(run, timing))
      const earlier = Math.min(MAX_REPLAYED, series.retries - 1)
      return earlier <= 0 ? wait : Effect.andThen(Effect.replicateEffect(wait, earlier, { discard: true }), wait)
    })
  }

  /** The milliseconds that the error asks for. No time at all is no answer: it would spin. */
  private askedFor(cause: Cause.Cause<unknown>, timing: Timing): number | undefined {
    const error = Cause.findErrorOption(cause)
    if (this.retryAfter === undefined || error._tag === "None") return undefined
    try {
      const answer = this.retryAfter(error.value)
      disregard(answer)
      const millis = readInterval("backoff retryAfter", answer ?? 0)
      if (millis === Infinity) throw new Error("A wait without end would stop polling; use Cadence.giveUpOn for that.")
      if (typeof millis === "number") return millis === 0 ? undefined : millis
      if (millis.reason !== "is negative") throw millis
    } catch (defect) {
      const why = Cause.prettyErrors(Cause.die(defect))[0]?.message
      timing.say(`Polling retryAfter not usable; waiting by the policy. ${why}`)
    }
    return undefined
  }
}

/** Failures in a row. The waits grow through all of them, and the retries count for each match. */
interface Series {
  waits: Step | undefined
  retries: number
  match: number | undefined
}

/** The policy's wait ends at a cron's next match. One that the error has asked for stands. */
const retryAt = (wait: Next, asked: number | undefined, run: LastRun, timing: Timing): Next => {
  if (wait === "end") return wait
  timing.afterFailure = "retry"
  if (timing.crons === undefined) return asked ?? wait
  const next = timing.firstAppointment((timing.settledUntil ??= run.endedAtWall))
  if (next === undefined) return asked ?? wait
  if (asked === undefined) return typeof wait === "number" && next.match <= run.endedAtWall + wait ? next : wait
  // The latest match that the wait passes has its run at the end of it.
  if ((timing.firstAppointment(next.match)?.match ?? Infinity) <= run.endedAtWall + asked) {
    timing.say({ lost: "skipped", match: next.match, why: "retryAfter has asked for a wait past it and the next" })
  }
  return asked
}
