// Cadences that wrap another one. They look at how a run ended, and otherwise do what the wrapped cadence says.
import * as Effect from "effect/Effect"
import { readAnswer } from "../../options/require.ts"
import { type AnyExit, asEffect, type CadenceSpec, errorOf, hasResult, type LastRun, type Step } from "../spec.ts"

type Test = (result: unknown) => unknown

const wrap = (base: CadenceSpec, name: string, words: string, start: CadenceSpec["start"]): CadenceSpec => ({
  label: `${name}(${base.label})`,
  get words(): string {
    return `${base.words}, ${words}`
  },
  givesUp: base.givesUp,
  estimate: (succeeded, probe) => base.estimate(succeeded, probe),
  start
})

export const drain = (idle: CadenceSpec, test: Test): CadenceSpec => {
  const hasMore = (exit: AnyExit): boolean => hasResult(exit) && readAnswer("drain hasMore", test(exit.value))
  return wrap(idle, "drain", "at once while there is more", (traits) =>
    Effect.map(idle.start(traits), (first): Step => {
      traits.hasMore = hasMore
      let whenIdle: Step | undefined = first
      let stepped = false
      return (run) => {
        if (hasMore(run.exit)) {
          if (stepped && idle.constant === undefined) whenIdle = undefined
          return "at once"
        }
        stepped = true
        if (whenIdle !== undefined) return whenIdle(run)
        return Effect.flatMap(idle.start(traits), (step) => asEffect(() => (whenIdle = step)(run)))
      }
    })
  )
}

export const until = (base: CadenceSpec, isDone: Test): CadenceSpec =>
  wrap(base, "until", "until it is done", (traits) =>
    Effect.map(
      base.start(traits),
      (step): Step =>
        (run) =>
          hasResult(run.exit) && readAnswer("until predicate", isDone(run.exit.value)) ? "end" : step(run)
    )
  )

export const giveUpOn = (base: CadenceSpec, isFatal: (error: unknown, inARow: number) => unknown): CadenceSpec => {
  const isLast = (run: LastRun): boolean => {
    const error = errorOf(run)
    return error._tag === "Some" && readAnswer("giveUpOn predicate", isFatal(error.value, run.failuresInARow))
  }
  const spec = wrap(base, "giveUpOn", "unless it gives up", (traits) =>
    // The user's function is to hear of each failure once.
    Effect.map(
      base.start(traits),
      (step): Step =>
        (run) =>
          !run.passedGiveUp && isLast(run) ? "give up" : step(run)
    )
  )
  return Object.assign(spec, { givesUp: (run: LastRun) => isLast(run) || base.givesUp?.(run) === true })
}
