/**
 * The errors of this library. Each is a tagged error whose message names the cause and the fix.
 */
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import { severity } from "effect/ErrorReporter"
import { show } from "./internal/show.ts"

export * from "./internal/clusterErrors.ts"
export * from "./internal/sourceErrors.ts"
export * from "./internal/threadErrors.ts"

const KEYS_SHOWN = 5

const labelled = (noun: string, name: string | undefined): string =>
  name === undefined ? noun : `${noun} ${JSON.stringify(name)}`

/**
 * A run was still in flight at the deadline of `Shutdown.waitWithin` or `Shutdown.trackWithin`, and was interrupted.
 *
 * It is a typed failure of `cancel`, and a defect when a scope closes.
 */
export class CancelTimeout extends Data.TaggedError("CancelTimeout")<{
  /** How long the run was given. */
  readonly deadline: Duration.Duration
  /** The name of the task or group, if it has one. */
  readonly task?: string | undefined
  /** In a group, every key that was late. */
  readonly keys?: ReadonlyArray<unknown> | undefined
}> {
  /** `ErrorReporter` would otherwise take it for mere information. */
  override get [severity](): "Error" {
    return "Error"
  }

  override get message(): string {
    const within = `did not stop within ${Duration.format(this.deadline)}`
    const fix = "Allow more time, or end the run early with TaskChecker."
    if (this.keys === undefined) return `${labelled("Polling task", this.task)} ${within}. ${fix}`
    const shown = this.keys.slice(0, KEYS_SHOWN).map(show).join(", ")
    const more = this.keys.length > KEYS_SHOWN ? ` and ${this.keys.length - KEYS_SHOWN} more` : ""
    const count = this.keys.length === 1 ? "1 task" : `${this.keys.length} tasks`
    return `${count} of ${labelled("polling group", this.task)} ${within}: ${shown}${more}. ${fix}`
  }
}

/**
 * A run took longer than the task's `timeout`, and was interrupted. Polling goes on.
 */
export class RunTimeout extends Data.TaggedError("RunTimeout")<{
  /** How long the run was given. */
  readonly timeout: Duration.Duration
  /** The name of the task, if it has one. */
  readonly task?: string | undefined
}> {
  override get message(): string {
    return `A run of ${labelled("polling task", this.task)} passed its timeout of ${Duration.format(this.timeout)}.`
  }
}

/**
 * An interval or deadline is negative, `NaN` or unreadable.
 *
 * A written one is a defect of the call that took it. A computed one is logged, and the last good one stays.
 */
export class InvalidInterval extends Data.TaggedError("InvalidInterval")<{
  /** The option that held the value, such as `"schedule"`. */
  readonly option: string
  /** The value as it was given. */
  readonly value: unknown
  /** What is wrong with it, such as `"is negative"`. */
  readonly reason: string
  /** A spelling that works, such as `"30 seconds"`. */
  readonly suggestion: string
}> {
  override get message(): string {
    return `Invalid ${this.option}: ${show(this.value)} ${this.reason}. Write a duration such as "${this.suggestion}".`
  }
}

/**
 * An option other than an interval has a value that cannot work. It is a defect of the call that took it.
 */
export class InvalidOption extends Data.TaggedError("InvalidOption")<{
  /** The option that held the value, such as `"concurrency"`. */
  readonly option: string
  /** The value as it was given. */
  readonly value: unknown
  /** What would work, such as `"a whole number from 1"`. */
  readonly expected: string
}> {
  override get message(): string {
    return `Invalid ${this.option}: ${show(this.value)}. Give ${this.expected}.`
  }
}
