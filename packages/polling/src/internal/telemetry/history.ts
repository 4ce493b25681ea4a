// The last runs of a named task, for an operator to look at.
import * as Cause from "effect/Cause"
import * as Formatter from "effect/Formatter"
import { hasProperty } from "effect/Predicate"
import type { Outcome } from "./metrics.ts"

export const RUNS_KEPT = 20
const MAX_ERROR = 1000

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
  readonly outcome: Outcome
  readonly trigger: Trigger
}

const textOf = (error: unknown, field: string): string | undefined =>
  hasProperty(error, field) && typeof error[field] === "string" && error[field] !== "" ? error[field] : undefined

/** The failure's tag and message, and no other field of it. `Formatter` keeps a `Redacted` hidden. */
export const errorText = (cause: Cause.Cause<unknown>): string => {
  let text: string
  try {
    const error = Cause.squash(cause)
    const tag = textOf(error, "_tag") ?? (error instanceof Error ? error.name : undefined)
    const parts = [tag, textOf(error, "message")].filter((part) => part !== undefined)
    text = parts.length > 0 ? parts.join(": ") : typeof error === "string" ? error : Formatter.format(error)
  } catch {
    text = "An error that cannot be read"
  }
  if (text.length <= MAX_ERROR) return text
  // A copy, since a slice would keep the whole alive. It does not end in half a character.
  return `${Array.from(text.slice(0, MAX_ERROR - 1).replace(/[\ud800-\udbff]$/, "")).join("")}…`
}

/** What the keys of one name have in common. */
export class KeysHistory {
  /** Newest first. */
  readonly failures: Array<Run> = []
  /** That of the key which ran last. */
  newest: History | undefined = undefined
}

/** A duration and a lateness that are below this fit into one number together. A run may seem a little early. */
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

  /** A key, which is given with `keys`, keeps its last run alone. */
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
