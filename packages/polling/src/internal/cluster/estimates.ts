// What can be known of a schedule without a run. The library's cadences say it themselves. Of any other Schedule the
// only way to know is to step a spare copy.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Random from "effect/Random"
import * as References from "effect/References"
import { runAtOnce } from "../runtime/context.ts"
import { type AnyExit, asEffect, delayOf, type CadenceSpec, type Estimate, isEnd } from "../schedule/spec.ts"
import { type LastRun as ScheduleRun, type Next, Traits, sampleRun } from "../schedule/spec.ts"
import type { LastRun } from "./record.ts"

/** Jitter then gives its upper limit. */
const highest: Random.Random = { nextDoubleUnsafe: () => 1, nextIntUnsafe: () => Number.MAX_SAFE_INTEGER }

/** Runs that differ in month, weekday and hour. Fingerprints are stored, so changing these changes every schedule. */
const SAMPLE_RUNS: ReadonlyArray<LastRun> = [
  { endedAt: Date.UTC(2025, 0, 6, 1, 7, 11), succeeded: true },
  { endedAt: Date.UTC(2025, 4, 16, 10, 38, 29), succeeded: true },
  { endedAt: Date.UTC(2025, 8, 27, 17, 52, 47), succeeded: false }
]

/** Results are not stored. Reading this one throws, so that no callback of the user's is given a made-up value. */
const withoutResult = (succeeded: boolean, onRead: () => void): AnyExit => {
  const get = (): never => {
    onRead()
    throw new Error("The result of a run on another replica is not known")
  }
  return Object.create(succeeded ? Exit.void : Exit.die(undefined), { [succeeded ? "value" : "cause"]: { get } })
}

/** A delay is fixed if the copy, asked twice about the same run, answers the same. */
const askTwice = Effect.fnUntraced(function* (part: CadenceSpec, { endedAt, succeeded }: LastRun, traits: Traits) {
  let read = false
  // A run of no length on a tick, after which a fixed rate gives its whole period.
  const run = sampleRun(
    withoutResult(succeeded, () => (read = true)),
    endedAt
  )
  const step = yield* part.start(traits)
  const ask = Effect.map(
    asEffect(() => step(run)),
    (next) => (isEnd(next) ? NaN : delayOf(next, run))
  )
  const delay = yield* ask
  return read || !(delay >= 0) ? undefined : { delay, fixed: delay === (yield* ask) }
})

export class Estimates {
  /** For a spare copy: it logs nothing, and the jitter of Effect's Schedules is as long as it can be. */
  private readonly context: Context.Context<never>
  private readonly schedule: CadenceSpec
  /**
   * Estimates that are not fixed, by whether the run succeeded. They do not depend on the run's time, so all keys share
   * them.
   */
  private readonly variableEstimates: Map<boolean, Estimate | undefined> = new Map()

  /** `services` are those of the schedule. */
  constructor(schedule: CadenceSpec, services: Context.Context<never>) {
    this.schedule = schedule
    this.context = services.pipe(Context.add(Random.Random, highest), Context.add(References.MinimumLogLevel, "None"))
  }

  get hasForeignPart(): boolean {
    return this.schedule.label.includes("Schedule")
  }

  get hasForeignPolicy(): boolean {
    return this.schedule.label.includes(", Schedule)")
  }

  /** The schedule's answer about a run on another replica. Nothing if it takes time, or needs the run's result. */
  answer(run: ScheduleRun): Next | undefined {
    const traits = new Traits(this.context)
    const asked = Effect.flatMap(this.schedule.start(traits), (step) => asEffect(() => step(run)))
    return this.atOnce(asked) ?? traits.lastGoodDelay
  }

  /** The delay with which a schedule that had ended starts over. Nothing if its run is due at once. */
  afterEnd(run: LastRun): number | undefined {
    const delay = this.fixedAfter(run)
    // Only a schedule that still says "never" may hold the task for good. One that has given up must not rest in silence.
    return delay === Infinity && !run.succeeded && this.schedule.givesUp !== undefined ? undefined : delay
  }

  /** Nothing if the schedule takes time to answer, or needs the run's result. */
  after(run: LastRun): Estimate | undefined {
    return this.schedule.estimate(run.succeeded, (part) => this.probe(part, run))
  }

  /** The longest delay that can follow this run, if neither a result nor earlier runs could make it longer. */
  fixedAfter(run: LastRun): number | undefined {
    const estimate = this.after(run)
    return typeof estimate === "object" && estimate.fixed ? estimate.delay : undefined
  }

  /** A text that is the same in every deploy of this schedule, and differs for another as far as can be told. */
  fingerprint(): string {
    return JSON.stringify([this.schedule.label, SAMPLE_RUNS.map((run) => this.after(run))])
  }

  private probe(part: CadenceSpec, run: LastRun): Estimate | undefined {
    if (this.variableEstimates.has(run.succeeded)) return this.variableEstimates.get(run.succeeded)
    const estimate = this.atOnce(askTwice(part, run, new Traits(this.context)))
    if (estimate?.fixed !== true) this.variableEstimates.set(run.succeeded, estimate)
    return estimate
  }

  private atOnce<A>(question: Effect.Effect<A, unknown, unknown>): A | undefined {
    // The cast is safe: the public signatures make the caller provide the schedule's services.
    const fiber = runAtOnce(this.context, question as Effect.Effect<A, unknown>)
    const exit = fiber.pollUnsafe()
    fiber.interruptUnsafe()
    return exit?._tag === "Success" ? exit.value : undefined
  }
}
