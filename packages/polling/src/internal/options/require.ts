// Checks of what callers pass. They throw, which inside an Effect is the defect that the rules promise.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { isTagged } from "effect/Predicate"
import { type InvalidInterval, InvalidOption } from "../../PollingError.ts"

/** By its tag, since it may come from another copy of this library. */
export const isBadOption = (defect: unknown): defect is InvalidOption | InvalidInterval =>
  isTagged(defect, "InvalidOption") || isTagged(defect, "InvalidInterval")

export const requireOptions = (option: string, value: unknown, example: string): void => {
  if (typeof value === "object" && value !== null) return
  throw new InvalidOption({ option, value, expected: `an object such as ${example}` })
}

export const requireFunction = (option: string, value: unknown): void => {
  if (typeof value !== "function") throw new InvalidOption({ option, value, expected: "a function" })
}

/** A source or a `Cadence.spread` with a bad option is a ready-made defect, which is raised here, before any run. */
export const requireEffect = (option: string, value: unknown): void => {
  if (!Effect.isEffect(value)) {
    throw new InvalidOption({ option, value, expected: "an Effect, such as Effect.promise(() => …)" })
  }
  const defect = Exit.isExit(value) && value._tag === "Failure" ? Cause.squash(value.cause) : undefined
  if (isBadOption(defect)) throw defect
}
