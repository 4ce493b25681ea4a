// Follows one cadence after a success, and waits by another after a failure.
//
// match     03:00                                  03:00
// runs      ✗  ✗    ✗        ✗                ✗    ✗        the wait that would pass a match ends there
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { InvalidOption } from "../../../PollingError.ts"
import { readInterval } from "../../options/interval.ts"
import { disregard, requireFunction } from "../../options/require.ts"
import { asEffect, delayOf, type CadenceSpec, errorOf, type Estimate, isComputed, isEnd } from "../spec.ts"
import { type LastRun, type Next, Traits, type Step, warn } from "../spec.ts"
import { Exponential } from "./exponential.ts"

/**
 * A policy that counts its own steps is brought up to date by replaying the waits so far, but no more than this many.
 */
const MAX_REPLAYED = 100

export interface Limits {
  readonly times?: unknown
  readonly retryAfter?: unknown
}

export class Backoff implements CadenceSpec {
  private readonly base: CadenceSpec
  private readonly policy: CadenceSpec
  private readonly times: number
  private readonly retryAfter: ((error: unknown) => unknown) | undefined

  /** Throws on a bad limit. */
  constructor(base: CadenceSpec, policy: CadenceSpec, { retryAfter, times = Infinity }: Limits = {}) {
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

  get givesUp(): CadenceSpec["givesUp"] {
    return this.base.givesUp
  }

  estimate(succeeded: boolean, probe: Parameters<CadenceSpec["estimate"]>[1]): Estimate | undefined {
    const estimate = (succeeded || this.times === 0 ? this.base : this.policy).estimate(succeeded, probe)
    // An error may ask for more than the policy gives.
    return !succeeded && this.retryAfter && typeof estimate === "object" ? { ...estimate, fixed: false } : estimate
  }

  start(traits: Traits): Effect.Effect<Step, never, unknown> {
    // The policy only gives waits, so a cron in it is none of the task's. It is set up now, to show a bad option.
    const ofPolicy = new Traits(traits.context)
    return Effect.zipWith(this.base.start(traits), this.policy.start(ofPolicy), (base, policy): Step => {
      traits.backsOff = true
      traits.jitters ||= ofPolicy.jitters
      return this.stepOf(base, this.policy instanceof Exponential ? policy : undefined, traits.context)
    })
  }

  /** A task keeps this for life, and most never fail. So it holds nothing of `start`, and counts waits only from a failure. */
  private stepOf(base: Step, waitFor: Step | undefined, context: Traits["context"]): Step {
    return (run) => {
      if (run.exit._tag === "Success") return base(run)
      waitFor ??= countedWaits(this.policy, context)
      return this.afterFailure(run, base, waitFor)
    }
  }

  private afterFailure(run: LastRun, base: Step, waitFor: Step): ReturnType<Step> {
    if (!run.passedGiveUp && this.givesUp?.(run)) return "give up"
    this.noteRetryAfter(run)
    // If the base is another backoff, this one begins again after each retry of that one. So the counts go in rounds.
    const round = this.times + 1
    const { retriesUsed, backoffStep } = run
    if (retriesUsed === Infinity) return base({ ...run, passedGiveUp: true })
    const made = retriesUsed % round
    if (made === this.times) {
      run.remarks.timesUsedUp = true
      return base({
        ...run,
        retriesUsed: Math.floor(retriesUsed / round),
        backoffStep: Math.floor(backoffStep / round),
        passedGiveUp: true
      })
    }
    run.remarks.willRetry = true
    return waitFor(retriesUsed < round ? run : { ...run, backoffStep: made })
  }

  /** Notes the wait that the error asks for. No time at all is no answer: it would spin. */
  private noteRetryAfter(run: LastRun): void {
    const error = errorOf(run)
    if (this.retryAfter === undefined || error._tag === "None") return
    try {
      const answer = this.retryAfter(error.value)
      disregard(answer)
      const millis = readInterval("backoff retryAfter", answer ?? 0)
      if (millis === Infinity) throw new Error("A wait without end would stop polling; use Cadence.giveUpOn for that.")
      if (typeof millis !== "number" && millis.reason !== "is negative") throw millis
      if (typeof millis === "number" && millis > 0) run.remarks.askedWait = Math.max(millis, run.remarks.askedWait ?? 0)
    } catch (defect) {
      const why = Cause.prettyErrors(Cause.die(defect))[0]?.message
      warn(run, `Polling retryAfter not usable; waiting by the policy. ${why}`)
    }
  }
}

/** The waits of a policy that may count its own steps, such as `Schedule.exponential`. It starts afresh with each backoff. */
const countedWaits = (policy: CadenceSpec, context: Traits["context"]): Step => {
  let step: Step | undefined
  let stepped = 0
  return (failed) => {
    const run = { ...failed, doneUntil: failed.endedAtWall }
    const inStep = run.backoffStep > 0 && run.backoffStep === stepped
    stepped = run.backoffStep + 1
    if (step !== undefined && inStep) return asWait(step(run), run)
    return Effect.flatMap(policy.start(new Traits(context)), (started) => {
      step = started
      const wait = asEffect(() => asWait(started(run), run))
      return Effect.andThen(
        Effect.replicateEffect(wait, Math.min(MAX_REPLAYED, run.backoffStep), { discard: true }),
        wait
      )
    })
  }
}

const asWait = (answer: ReturnType<Step>, run: LastRun): ReturnType<Step> => {
  const toDelay = (next: Next): Next => (isEnd(next) ? next : delayOf(next, run))
  return isComputed(answer) ? Effect.map(answer, toDelay) : toDelay(answer)
}
