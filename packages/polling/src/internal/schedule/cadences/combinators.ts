// Cadences that look at how a run ended before they follow another. What that says of itself passes through.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { readAnswer } from "../../options/require.ts"
import { type AnyExit, asEffect, type Description, hasResult, type LastRun, type Step } from "../description.ts"

type Test = (result: unknown) => unknown

const around = (base: Description, name: string, words: string, start: Description["start"]): Description => ({
  label: `${name}(${base.label})`,
  get words(): string {
    return `${base.words}, ${words}`
  },
  givesUp: base.givesUp,
  estimate: (succeeded, probe) => base.estimate(succeeded, probe),
  start
})

export const drain = (idle: Description, test: Test): Description => {
  const hasMore = (exit: AnyExit): boolean => hasResult(exit) && readAnswer("drain hasMore", test(exit.value))
  return around(idle, "drain", "at once while there is more", (timing) =>
    Effect.map(idle.start(timing), (first): Step => {
      timing.hasMore = hasMore
      let whenIdle: Step | undefined = first
      let stepped = false
      return (run) => {
        if (hasMore(run.exit)) {
          if (stepped && idle.constant === undefined) whenIdle = undefined
          return "at once"
        }
        stepped = true
        if (whenIdle !== undefined) return whenIdle(run, timing)
        return Effect.flatMap(idle.start(timing), (step) => asEffect(() => (whenIdle = step)(run, timing)))
      }
    })
  )
}

export const until = (base: Description, isDone: Test): Description =>
  around(base, "until", "until it is done", (timing) =>
    Effect.map(
      base.start(timing),
      (step): Step =>
        (run) =>
          hasResult(run.exit) && readAnswer("until predicate", isDone(run.exit.value)) ? "end" : step(run, timing)
    )
  )

export const giveUpOn = (base: Description, isFatal: (error: unknown, inARow: number) => unknown): Description => {
  // Inside `backoff` one run can be asked about twice, and the user's function is to hear of it once.
  const passed = new WeakSet<LastRun>()
  const isLast = (run: LastRun): boolean => {
    const error = run.exit._tag === "Failure" ? Cause.findErrorOption(run.exit.cause) : undefined
    if (error?._tag !== "Some" || passed.has(run)) return false
    passed.add(run)
    return readAnswer("giveUpOn predicate", isFatal(error.value, run.failuresInARow ?? 1))
  }
  const description = around(base, "giveUpOn", "unless it gives up", (timing) =>
    Effect.map(base.start(timing), (step): Step => (run) => {
      if (!isLast(run)) return step(run, timing)
      timing.afterFailure = "given up"
      return "end"
    })
  )
  return Object.assign(description, { givesUp: (run: LastRun) => isLast(run) || base.givesUp?.(run) === true })
}
