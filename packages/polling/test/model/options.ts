// Between the data of a program and the library's values.
import type * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Schedule from "effect/Schedule"
import { Cadence, PollingError, Shutdown } from "../../src/index.ts"
import { EPOCH, type Machine } from "./machine.ts"
import type { Pace, Policy } from "./program.ts"
import type { Outcome } from "./trace.ts"

export type Result = number | undefined

/** Slot 1 is a new object each time, so that only `Equal` can find it again. */
export type Key = number | { readonly slot: number }
export const toKey = (slot: number): Key => (slot === 1 ? { slot } : slot)
export const toSlot = (key: Key): number => (typeof key === "number" ? key : key.slot)

const POLICIES = { ...Shutdown }

export const toShutdown = (policy: Policy): Shutdown.Shutdown =>
  "deadline" in policy ? POLICIES[policy.kind](policy.deadline) : POLICIES[policy.kind]

export const toSchedule = (pace: Pace, machine: Machine, runs: () => number): Cadence.Input<Result> => {
  const { giveUp, retry } = pace
  const givingUp = (base: Cadence.Input<Result>) => Cadence.giveUpOn(base, (_, inARow) => inARow >= giveUp!.after)
  let schedule = toBase(pace, machine, runs)
  if (giveUp !== undefined && !giveUp.outside) schedule = givingUp(schedule)
  if (retry !== undefined) {
    const { bySchedule, wait } = retry
    schedule = bySchedule
      ? Cadence.backoff(schedule, Schedule.spaced(wait))
      : Cadence.backoff(schedule, { initial: wait, max: wait })
  }
  return giveUp?.outside ? givingUp(schedule) : schedule
}

const reaches = (least: number) => (result: Result) => result !== undefined && result >= least

const toBase = (pace: Pace, machine: Machine, runs: () => number): Cadence.Input<Result> => {
  switch (pace.kind) {
    case "duration":
      return pace.millis
    case "fixedDelay":
      return Cadence.fixedDelay(pace.millis)
    case "cron": {
      const { atLeast, millis } = pace
      const cron = Cadence.cron(`*/${millis / 1000} * * * * *`, { timeZone: "UTC" })
      return atLeast === undefined ? cron : Cadence.drain(cron, reaches(atLeast))
    }
    case "selfUpdating":
      return Cadence.selfUpdating({ initial: pace.millis })
    case "dynamic": {
      const answer = Effect.sync(() => pace.answers[runs() % pace.answers.length] ?? -1)
      const next = pace.slow === undefined ? answer : Effect.andThen(machine.sleep(pace.slow), answer)
      return Cadence.dynamic({ initial: pace.millis, next })
    }
    case "recurs":
      return Schedule.max([Schedule.spaced(pace.millis), Schedule.recurs(pace.times)])
    case "until":
      return Cadence.until(pace.millis, reaches(pace.atLeast))
    case "drain":
      return Cadence.drain(pace.millis, reaches(pace.atLeast))
    case "broken":
      return Schedule.fromStep(
        Effect.sync(() => {
          let steps = 0
          return () => (steps++ < pace.times ? Effect.succeed([0, Duration.millis(pace.millis)]) : Effect.die("broken"))
        })
      )
  }
}

const errorsOf = (cause: Cause.Cause<unknown>): Array<unknown> =>
  cause.reasons.flatMap((r) => (r._tag === "Fail" ? [r.error] : r._tag === "Die" ? [r.defect] : []))

/** The slots that the cause's `CancelTimeout`s name, with "task" for a task outside the group. */
export const lateIn = (cause: Cause.Cause<unknown>): Array<string> =>
  errorsOf(cause).flatMap((error) =>
    // The cast is safe: these are the keys that `toKey` made.
    error instanceof PollingError.CancelTimeout ? (error.keys?.map((key) => `${toSlot(key as Key)}`) ?? ["task"]) : []
  )

const LOST = [
  ["given up", "Error", /has given up the match of (\S+Z)/],
  ["dropped", "Warn", /stops without the run for (\S+Z)/]
] as const

/** The run that a log line names as one that will not be made, such as `dropped 4000`. */
export const lostIn = (logLevel: string, message: string): string | undefined => {
  for (const [how, level, line] of LOST) {
    const time = level === logLevel ? line.exec(message)?.[1] : undefined
    if (time !== undefined) return `${how} ${Date.parse(time) - EPOCH}`
  }
  return undefined
}

export const toOutcome = (exit: Exit.Exit<unknown, unknown>): Outcome => {
  if (exit._tag === "Success") {
    return typeof exit.value === "number" || typeof exit.value === "string" ? `ok:${exit.value}` : "ok"
  }
  const errors = errorsOf(exit.cause)
  if (errors.length === 0) return "interrupt"
  if (errors.some((error) => error instanceof PollingError.RunTimeout)) return "timeout"
  const kind = exit.cause.reasons.some((reason) => reason._tag === "Die") ? "die" : "fail"
  const late = lateIn(exit.cause)
  return late.length === 0 ? kind : `${kind}:late ${late.sort()}`
}
