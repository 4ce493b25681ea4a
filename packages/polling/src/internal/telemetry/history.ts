// The last runs of a named task, for an operator to look at.
import type { Outcome } from "./metrics.ts"

export { errorText } from "./errorText.ts"

export const RUNS_KEPT = 20

const TRIGGERS = ["schedule", "retry", "request", "push", "stop"] as const

export type Trigger = (typeof TRIGGERS)[number]

/** `PollingRegistry.Run` describes the fields. */
export interface Run {
  readonly scheduledAt: number
  readonly startedAt: number
  readonly duration: number
  readonly key?: string | number
  readonly replica?: string
  readonly error?: string
  readonly madeUp?: true
  readonly outcome: Outcome
  readonly trigger: Trigger
}

/** The `error` of a cluster's run that never reported its end. Its `duration` is 0, since nobody knows it. */
export const PROCESS_ENDED = "Its process ended during the run, or lost touch with the database."

/** Gives `run`, marked `madeUp` if it failed and `later` has succeeded for the same `scheduledAt`. */
export const madeUpBy = (later: Run, run: Run): Run =>
  later.outcome === "success" &&
  run.outcome === "failure" &&
  later.scheduledAt === run.scheduledAt &&
  later.startedAt >= run.startedAt
    ? { ...run, madeUp: true }
    : run

/** Only a retry or a rerun can have the `scheduledAt` of an earlier run. */
export const mayMakeUp = ({ outcome, trigger }: Run): boolean =>
  outcome === "success" && (trigger === "retry" || trigger === "request")

/** The history that all keys of one name share. */
export class KeysHistory {
  /** Newest first. */
  readonly failures: Array<Run> = []
  /** The history of the key that ran last. */
  newest: History | undefined = undefined
}

/** A duration and a lateness below this fit into one number. `EARLY` is added, since a lateness may be slightly negative. */
const PACKED_BELOW = 2 ** 26
const EARLY = 1000

/** Tasks that are made together mostly have one schedule, and so can share its words. */
let lastWords = ""

/**
 * A ring of runs. Twenty objects would double the size of a task and outlive the young generation, so an ordinary
 * success is two numbers, and only other runs are kept as they are.
 */
export class History {
  /** The task's schedule in words. */
  words: string
  lastFailure: Run | undefined = undefined
  readonly key: string | number | undefined
  private readonly keys: KeysHistory | undefined
  private readonly packed: Array<number>
  private whole: Map<number, Run> | undefined = undefined
  private count: number = 0

  /** A key's history is made with `key` and `keys`, and keeps only the last run. */
  constructor(words: string, key?: string | number, keys?: KeysHistory) {
    this.words = lastWords = words === lastWords ? lastWords : words
    this.key = key
    this.keys = keys
    this.packed = Array.from({ length: 2 * (keys === undefined ? RUNS_KEPT : 1) }, () => NaN)
  }

  get lastRun(): Run | undefined {
    return this.count === 0 ? undefined : this.at(this.count - 1)
  }

  /** Newest first. */
  get recent(): Array<Run> {
    return Array.from({ length: Math.min(this.count, this.packed.length / 2) }, (_, i) => this.at(this.count - 1 - i))
  }

  add(run: Run): void {
    const { keys, packed } = this
    const slot = (2 * this.count++) % packed.length
    const { duration, startedAt } = run
    const late = startedAt - run.scheduledAt + EARLY
    if (keys !== undefined) keys.newest = this
    if (this.lastFailure !== undefined && mayMakeUp(run)) this.makeUp(run, this.lastFailure)
    if (run.outcome === "success" && fits(late) && fits(duration) && Number.isInteger(startedAt) && startedAt >= 0) {
      packed[slot] = startedAt * TRIGGERS.length + TRIGGERS.indexOf(run.trigger)
      packed[slot + 1] = duration * PACKED_BELOW + late
      this.whole?.delete(slot)
      return
    }
    const kept = this.withKey(run)
    ;(this.whole ??= new Map()).set(slot, kept)
    if (run.outcome !== "failure") return
    this.lastFailure = kept
    if (keys !== undefined && keys.failures.unshift(kept) > RUNS_KEPT) keys.failures.pop()
  }

  private makeUp(success: Run, lastFailure: Run): void {
    this.lastFailure = madeUpBy(success, lastFailure)
    this.whole?.forEach((run, slot, whole) => whole.set(slot, madeUpBy(success, run)))
    this.keys?.failures.forEach((run, at, failures) => {
      if (run.key === this.key) failures[at] = madeUpBy(success, run)
    })
  }

  private at(index: number): Run {
    const slot = (2 * index) % this.packed.length
    const [start = 0, times = 0] = this.packed.slice(slot, slot + 2)
    const startedAt = Math.floor(start / TRIGGERS.length)
    return (
      this.whole?.get(slot) ??
      this.withKey({
        scheduledAt: startedAt + EARLY - (times % PACKED_BELOW),
        startedAt,
        duration: Math.floor(times / PACKED_BELOW),
        outcome: "success",
        trigger: TRIGGERS[start % TRIGGERS.length] ?? "schedule"
      })
    )
  }

  private withKey(run: Run): Run {
    return this.key === undefined ? run : { ...run, key: this.key }
  }
}

const fits = (millis: number): boolean => Number.isInteger(millis) && millis >= 0 && millis < PACKED_BELOW
