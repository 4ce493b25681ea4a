// Each option of a thread belongs to one side. The other side refuses it, so that none is ignored.
import { hasProperty } from "effect/Predicate"
import { InvalidOption } from "../../PollingError.ts"
import { unknownOptions } from "../options/unknown.ts"

const refusing =
  (names: ReadonlyArray<string>, place: string) =>
  (options: unknown): void => {
    for (const option of names) {
      if (!hasProperty(options, option) || options[option] === undefined) continue
      throw new InvalidOption({ option, value: options[option], expected: `it to ${place} instead` })
    }
  }

export const refuseWorkersOptions: (options: unknown) => void = refusing(
  ["schedule", "timeout", "initialDelay", "lastRunAt", "wakeOn", "onFailure", "layer"],
  "PollingThreadRunner.run in the worker's file"
)

const OWNERS = ["shutdown", "restart", "data", "execArgv", "resourceLimits"]

export const refuseParentsOptions: (options: unknown) => void = refusing(OWNERS, "PollingThread.make")

/** The warning for the parent's options that neither side has, if there are any. */
export const unknownToOwner = (options: object): string | undefined =>
  unknownOptions("PollingThread.make", options, OWNERS, ["name", "maxAge"])
