// Checks of what callers pass. They throw, which inside an Effect is the defect that the rules promise.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { constVoid } from "effect/Function"
import { hasProperty, isPromiseLike, isTagged } from "effect/Predicate"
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

/** Milliseconds since the epoch that a Date can hold. */
export const isTime = (value: unknown): value is number =>
  typeof value === "number" && !Number.isNaN(new Date(value).getTime())

/** A promise that is refused has nobody to wait for it, and its rejection would end the process. */
export const disregard = (answer: unknown): void => {
  if (isPromiseLike(answer)) answer.then(undefined, constVoid)
}

/** What the predicate `option` has answered. A promise or an Effect would pass for true, whatever it holds. */
export const readAnswer = (option: string, answer: unknown): boolean => {
  if (typeof answer === "boolean" || !(isPromiseLike(answer) || Effect.isEffect(answer))) return Boolean(answer)
  disregard(answer)
  const expected = "a function that returns true or false at once, and leave the waiting to the run"
  throw new InvalidOption({ option: `answer of ${option}`, value: answer, expected })
}

/** Throws if `options` has another library's word for `option` in its place, which would be ignored. */
export const refuseSynonyms = (options: object, option: string, synonyms: ReadonlyArray<string>): void => {
  if (hasProperty(options, option) && options[option] !== undefined) return
  for (const word of synonyms) {
    if (!hasProperty(options, word) || options[word] === undefined) continue
    throw new InvalidOption({ option: word, value: options[word], expected: `it as ${option}` })
  }
}

/** A source or a `Cadence.spread` with a bad option is a ready-made defect, which is raised here, before any run. */
export const requireEffect = (option: string, value: unknown): void => {
  if (!Effect.isEffect(value)) {
    throw new InvalidOption({ option, value, expected: "an Effect, such as Effect.promise(() => …)" })
  }
  const defect = Exit.isExit(value) && value._tag === "Failure" ? Cause.squash(value.cause) : undefined
  if (isBadOption(defect)) throw defect
}
