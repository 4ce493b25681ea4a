// Each option of a thread belongs to one side. The other side refuses it, so that none is ignored.
import { hasProperty } from "effect/Predicate"
import { InvalidOption } from "../../PollingError.ts"
import { unknownOptions } from "../options/unknown.ts"

const refuseOptions =
  (names: ReadonlyArray<string>, place: string) =>
  (options: unknown): void => {
    for (const option of names) {
      if (!hasProperty(options, option) || options[option] === undefined) continue
      throw new InvalidOption({ option, value: options[option], expected: `it to ${place} instead` })
    }
  }

export const refuseWorkersOptions: (options: unknown) => void = refuseOptions(
  ["schedule", "timeout", "initialDelay", "lastRunAt", "wakeOn", "onFailure", "layer"],
  "PollingThreadRunner.run in the worker's file"
)

const PARENT_OPTIONS = ["shutdown", "restart", "data", "execArgv", "resourceLimits"]

export const refuseParentsOptions: (options: unknown) => void = refuseOptions(PARENT_OPTIONS, "PollingThread.make")

/** The warning for the parent's options that neither side has, if there are any. */
export const warningOfUnknownOptions = (options: object): string | undefined =>
  unknownOptions("PollingThread.make", options, PARENT_OPTIONS, ["name", "maxAge"])
