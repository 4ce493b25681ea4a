// The one function that decides health. A task, a thread and a cluster's row each gather plain facts and ask it, and the
// report, the gauges and the page read its answer.
import { inWords } from "../options/show.ts"
import { timeText } from "./logs.ts"

/** Why a task is unhealthy, in words that hold no error's text and no result. `stuck` means that only a restart helps. */
export interface Trouble {
  readonly problem: string
  readonly stuck: boolean
}

/** Durations are in milliseconds. A fact that is left out, or `NaN`, does not apply. */
export interface Facts {
  /** What has ended it. It completes the sentence "Polling ended because". */
  readonly fault?: string | undefined
  /** It is a group's key or a cluster's task, which can be started again in place. */
  readonly startsAgainInPlace?: boolean | undefined
  /** How long the run in flight has been going, and how long it may. */
  readonly runningFor?: number | undefined
  readonly timeout?: number | undefined
  /** Its thread has crashed and awaits a restart, or is blocked between runs. */
  readonly thread?: "crashed" | "blocked" | undefined
  /** What its group or its cluster layer knows to be wrong, such as a row that is not usable. */
  readonly containerTrouble?: Trouble | undefined
  /** A pause excuses all the facts below. */
  readonly paused?: boolean | undefined
  /** In the cluster: how long it has been free to begin a run and has not, and how long that may take. */
  readonly couldBeginFor?: number | undefined
  readonly mustBeginWithin?: number | undefined
  /** Its schedule or `initialDelay` has kept it waiting for the next run's time for over a minute. */
  readonly scheduleIsSilent?: boolean | undefined
  /** The time since its last success, or since its start. */
  readonly age?: number | undefined
  readonly maxAge?: number | undefined
  /** The wall clock has gone back, and has yet to pass this time again. */
  readonly clockBehind?: number | undefined
}

const ENDED = "Polling ended because "

export const ended = (fault: string): string => `${ENDED}${fault}.`

/** Whether `problem` is that a fault has ended the task. */
export const isFault = (problem: string | undefined): boolean => problem?.startsWith(ENDED) === true

const unhealthy = (problem: string): Trouble => ({ problem, stuck: false })

/** Nothing for a task that is healthy. */
export const healthOf = (facts: Facts): Trouble | undefined => {
  const { clockBehind, fault, maxAge = Infinity, mustBeginWithin = Infinity, thread, timeout = Infinity } = facts
  const hangs = (facts.runningFor ?? 0) > timeout
  if (fault !== undefined) return { problem: ended(fault), stuck: hangs || facts.startsAgainInPlace !== true }
  if (thread === "crashed") return unhealthy("Its thread has crashed, and is yet to be started again.")
  if (hangs) return { problem: `A run is still going after its timeout of ${inWords(timeout)}.`, stuck: true }
  if (thread === "blocked") {
    return { problem: "Its thread is blocked outside a run, and the next run is overdue.", stuck: true }
  }
  if (facts.containerTrouble !== undefined) return facts.containerTrouble
  if (facts.paused) return undefined
  if ((facts.couldBeginFor ?? 0) >= mustBeginWithin) {
    return unhealthy(`A run could have begun over ${inWords(mustBeginWithin)} ago, and has not.`)
  }
  if (facts.scheduleIsSilent) {
    return unhealthy("Its schedule or initialDelay has not given the next run's time for over a minute.")
  }
  if ((facts.age ?? -1) >= maxAge) return unhealthy(`No run has succeeded within its maxAge of ${inWords(maxAge)}.`)
  if (clockBehind === undefined) return undefined
  return unhealthy(
    `The wall clock has gone back, and no match runs until it has passed ${timeText(clockBehind)} again.`
  )
}
