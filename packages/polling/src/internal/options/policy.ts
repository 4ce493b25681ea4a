import { InvalidOption } from "../../PollingError.ts"
import type { Shutdown } from "../../Shutdown.ts"
import { requireInterval } from "./interval.ts"

/** What a `Shutdown` means for a run in flight. */
export interface Policy {
  readonly closeWaits: boolean
  readonly cancelWaits: boolean
  /** Whether the run is interrupted at the signal. */
  readonly interrupts: boolean
  /** The milliseconds after the signal at which the run is interrupted and given up on. */
  readonly deadline: number | undefined
  /** Whether one last run follows the signal. */
  readonly flushes: boolean
}

const leaveRun: Policy = {
  closeWaits: false,
  cancelWaits: false,
  interrupts: false,
  deadline: undefined,
  flushes: false
}
const wait: Policy = { ...leaveRun, closeWaits: true, cancelWaits: true }
const interrupt: Policy = { ...wait, interrupts: true }

/** Throws on a bad deadline, and on a value that is no `Shutdown`. */
export const readPolicy = (shutdown: Shutdown | undefined): Policy => {
  if (shutdown === undefined) return leaveRun
  switch (shutdown?._tag) {
    case "Signal":
      return leaveRun
    case "Wait":
      return wait
    case "WaitWithin":
      return {
        ...wait,
        deadline: requireInterval("shutdown deadline", shutdown.deadline),
        flushes: shutdown.flush === true
      }
    case "TrackWithin":
      return { ...wait, closeWaits: false, deadline: requireInterval("shutdown deadline", shutdown.deadline) }
    case "Interrupt":
      return interrupt
    default:
      throw new InvalidOption({
        option: "shutdown",
        value: shutdown,
        expected: 'a policy from the Shutdown module, such as Shutdown.waitWithin("5 seconds")'
      })
  }
}

/** For where a `shutdown` option has no say. Other policies pass, but ignoring this one would lose a buffer. */
export const refuseFlush = (shutdown: Shutdown | undefined, place: string): void => {
  if (shutdown?._tag !== "WaitWithin" || shutdown.flush !== true) return
  throw new InvalidOption({ option: "shutdown", value: shutdown, expected: `Shutdown.flushWithin to ${place} instead` })
}
