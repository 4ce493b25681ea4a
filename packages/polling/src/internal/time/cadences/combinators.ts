// Cadences that choose between others by how a run ended. What those say of themselves passes through.
import * as Effect from "effect/Effect"
import { readAnswer } from "../../options/require.ts"
import { asEffect, type Description, type LastRun, type Step, Timing } from "../description.ts"

type Test = (result: unknown) => unknown

/** Sets `description` up anew, and takes its first step. `keep` gets the steps, for the runs that follow. */
const afresh = (description: Description, run: LastRun, timing: Timing, keep: (step: Step) => void): ReturnType<Step> =>
  Effect.flatMap(description.start(timing), (step) => {
    keep(step)
    return asEffect(() => step(run, timing))
  })

export const backoff = (base: Description, policy: Description): Description => ({
  label: `backoff(${base.label}, ${policy.label})`,
  estimate: (succeeded, probe) => (succeeded ? base : policy).estimate(succeeded, probe),
  start: (timing) =>
    // The policy is set up once now, so that a bad interval in it shows before the first failure does.
    Effect.zipWith(base.start(timing), policy.start(new Timing(timing.context)), (step) => backoffStep(step, policy))
})

/** It stands apart so that it keeps nothing but these two alive. */
const backoffStep = (afterSuccess: Step, policy: Description): Step => {
  let afterFailure: Step | undefined
  return (run, timing) => {
    if (run.exit._tag === "Failure") {
      return afterFailure?.(run, timing) ?? afresh(policy, run, timing, (step) => (afterFailure = step))
    }
    afterFailure = undefined
    return afterSuccess(run, timing)
  }
}

export const drain = (idle: Description, hasMore: Test): Description => ({
  label: `drain(${idle.label})`,
  estimate: idle.estimate,
  start: (timing) =>
    Effect.map(idle.start(timing), (first): Step => {
      let whenIdle: Step | undefined = first
      let stepped = false
      return (run) => {
        if (run.exit._tag === "Success" && readAnswer("drain hasMore", hasMore(run.exit.value))) {
          if (stepped && idle.constant === undefined) whenIdle = undefined
          return "at once"
        }
        stepped = true
        return whenIdle?.(run, timing) ?? afresh(idle, run, timing, (step) => (whenIdle = step))
      }
    })
})

export const until = (base: Description, isDone: Test): Description => ({
  label: `until(${base.label})`,
  estimate: base.estimate,
  start: (timing) =>
    Effect.map(
      base.start(timing),
      (step): Step =>
        (run) =>
          run.exit._tag === "Success" && isDone(run.exit.value) ? "end" : step(run, timing)
    )
})
