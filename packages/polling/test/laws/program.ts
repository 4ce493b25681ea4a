// A program is plain data: a schedule, what its runs do, and what happens to the task in four hours. Times are minutes.
import { Effect, Schedule } from "effect"
import { Cadence } from "../../src/index.ts"
import { Random } from "../model/random.ts"

export const MINUTE = 60_000
export const LENGTH = 240

export interface ScheduleSpec {
  /** A cron matches on the multiples of `every`, which divides an hour or is a day. */
  readonly kind: "delay" | "rate" | "cron"
  readonly every: number
  readonly jitter?: number
  readonly skipIfLate?: number
  /** On which side of the backoff the drain is. */
  readonly drain?: "inside" | "outside"
  readonly backoff?: {
    readonly initial: number
    readonly max: number
    readonly times?: number
    readonly jitter?: true
    readonly retryAfter?: true
  }
  /** In place of `backoff`, the `every` of a cron that is the policy. */
  readonly retryOnCron?: number
  /** One of Effect's combinators: `tapBase` is around the base alone, and the others are around the whole. */
  readonly combinator?: "tap" | "while" | "tapBase" | "min"
}

export interface RunSpec {
  readonly takes?: number
  readonly fails?: true
  /** The wait that its error asks for. */
  readonly retryAfter?: number
  /** It leaves a backlog. */
  readonly more?: true
  /** How it looks out for a stop. `signal` only holds the signal, and goes on to its end. */
  readonly watches?: "isRunning" | "awaitStop" | "signal"
}

export type Step = { readonly at: number } & (
  | { readonly do: "pause" | "resume" | "push" | "runNow" | "inspect" }
  /** For `time`, or with `last` for the `scheduledAt` of the last run, or else for a time before the start. */
  | { readonly do: "runFor"; readonly time?: number; readonly last?: true }
  /** To the same schedule. Where a host has several ways, `by` picks one. Nobody has the task for `down` minutes. */
  | { readonly do: "handOver"; readonly by?: "edit" | "move"; readonly down?: number }
  | { readonly do: "change"; readonly by?: "edit" | "move"; readonly to: ScheduleSpec }
)

export interface Program {
  readonly schedule: ScheduleSpec
  /** In place of the four hours. */
  readonly length?: number
  readonly initialDelay?: number
  readonly maxAge?: number
  readonly wakeOn?: true
  /** `Shutdown.interrupt` in place of `Shutdown.wait`. */
  readonly interrupts?: true
  /** The task is stopped after four hours, whatever it is doing. Otherwise it is given time to catch up. */
  readonly stops?: true
  /** The runs take these in turn, round and round. */
  readonly runs: ReadonlyArray<RunSpec>
  readonly steps: ReadonlyArray<Step>
}

export interface Result {
  readonly more: boolean
}

export interface Failure {
  readonly retryAfter: number | undefined
}

export const millis = (minutes: number | undefined) => (minutes === undefined ? undefined : minutes * MINUTE)

export const endOf = (program: Program) => (program.length ?? LENGTH) * MINUTE

const cronText = (every: number) => (every < 60 ? `*/${every} * * * *` : every === 60 ? "@hourly" : "@daily")

export const toSchedule = (spec: ScheduleSpec): Cadence.Input<Result, Failure> => {
  const { backoff, combinator, drain, every, jitter, kind, retryOnCron, skipIfLate } = spec
  const tap = Schedule.tap(() => Effect.void)
  const drained = Cadence.drain((result: Result) => result.more)
  let schedule =
    kind === "cron"
      ? Cadence.cron(cronText(every), {
          timeZone: "UTC",
          jitter: millis(jitter),
          skipIfLate: millis(skipIfLate)
        })
      : (kind === "rate" ? Cadence.fixedRate : Cadence.fixedDelay)(every * MINUTE)
  if (kind === "delay" && !backoff && !retryOnCron && !drain && !combinator) return every * MINUTE
  if (combinator === "tapBase") schedule = tap(schedule)
  if (drain === "inside") schedule = drained(schedule)
  if (backoff !== undefined) {
    schedule = Cadence.backoff(schedule, {
      ...backoff,
      initial: backoff.initial * MINUTE,
      max: backoff.max * MINUTE,
      retryAfter: backoff.retryAfter && ((error: Failure) => millis(error.retryAfter))
    })
  }
  if (retryOnCron) schedule = Cadence.backoff(schedule, Cadence.cron(cronText(retryOnCron), { timeZone: "UTC" }))
  if (drain === "outside") schedule = drained(schedule)
  if (combinator === "tap") return tap(schedule)
  if (combinator === "while") return Schedule.while(schedule, () => true)
  return combinator === "min" ? Schedule.min([schedule, Schedule.spaced(47 * MINUTE)]) : schedule
}

/** Leaves out the fields that are `undefined`, so that a program prints short. */
export const compact = <A>(value: A): A => JSON.parse(JSON.stringify(value))

export const generate = (seed: number, only?: ScheduleSpec["kind"]): Program => {
  const random = new Random(seed)
  const maybe = <const A>(percent: number, ...choices: Array<A>) =>
    random.chance(percent) ? random.pick(...choices) : undefined

  const schedule = (): ScheduleSpec => {
    const kind = only ?? random.pick("delay", "rate", "cron", "cron")
    const initial = random.pick(2, 7, 25)
    const backoff = {
      initial,
      max: initial * random.pick(1, 4, 8),
      times: maybe(60, 1, 2, 3),
      jitter: maybe(15, true),
      retryAfter: maybe(50, true)
    }
    return {
      kind,
      every: random.pick(10, 20, 30, 60),
      ...(kind === "cron" && { jitter: maybe(15, 4, 15), skipIfLate: maybe(25, 0, 5, 15) }),
      drain: maybe(40, "inside", "outside"),
      backoff: maybe(60, backoff),
      combinator: maybe(25, "tap", "while", "tapBase", "min")
    }
  }

  const failing = random.pick(0, 30, 60, 100)
  const run = (): RunSpec => {
    const fails = maybe(failing, true)
    const more = fails ? undefined : maybe(30, true)
    return {
      // A backlog of runs that take no time would never let the clock move.
      takes: maybe(more ? 100 : 65, ...(random.chance(30) ? [13, 30, 45, 70] : [1, 3, 5])),
      fails,
      retryAfter: fails && maybe(30, 3, 17, 50),
      more,
      watches: maybe(40, "isRunning", "isRunning", "awaitStop", "signal")
    }
  }

  // Most steps fall between the whole minutes at which runs begin and end, and some tie with those.
  const at = () => random.below(LENGTH - 1) + random.pick(0.25, 0.5, 0.5, 1)
  const by = () => maybe(50, "edit", "edit", "move")
  const some = (percent: number, most: number, steps: () => Step | Array<Step>) =>
    random.chance(percent) ? random.list(1, most, steps).flat() : []
  const wakeOn = maybe(30, true)
  const steps: Array<Step> = [
    ...some(100, 6, () => ({ at: at(), do: "handOver", by: by(), down: maybe(30, 4, 25, 70) })),
    ...some(40, 2, () => ({ at: at(), do: "change", by: by(), to: schedule() })),
    ...some(35, 2, () => {
      const from = at()
      return [
        { at: from, do: "pause" },
        { at: from + random.pick(3, 15, 40, 90), do: "resume" }
      ]
    }),
    ...some(wakeOn ? 100 : 0, 5, () => ({ at: at(), do: "push" })),
    ...some(35, 3, () => ({ at: at(), do: "runNow" })),
    ...some(30, 2, () => {
      const time = at()
      return random.list(1, 3, () => ({ at: time, do: "runFor", last: maybe(30, true) }))
    })
  ]
  return compact({
    schedule: schedule(),
    initialDelay: maybe(15, 5, 35),
    wakeOn,
    interrupts: maybe(25, true),
    stops: maybe(30, true),
    runs: random.list(1, 7, run),
    steps: steps.filter((step) => step.at < LENGTH).sort((a, b) => a.at - b.at)
  })
}
