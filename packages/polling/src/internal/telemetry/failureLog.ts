import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { errorText, kindOf } from "./errorText.ts"

const LOGGED_IN_FULL = 10
const THEN_EVERY = 60_000

/** Tags are the user's, and might hold ids too. */
const MAX_KINDS = 32

/** A logger throws on an error that cannot be read, and the line must not be lost with it. */
const errorLine = (text: string, cause: Cause.Cause<unknown>): Effect.Effect<void> =>
  Effect.catchDefect(Effect.logError(text, cause), () => Effect.logError(text, Cause.fail(errorText(cause))))

/** Decides which of one series of failures in a row are logged: the first ten, each new kind, and one a minute. */
export class FailureLog {
  private count: number = 0
  private unlogged: number = 0
  private loggedAt: number = -Infinity
  private readonly kinds: Array<string> = []

  /** The line for a failure at the monotonic time `now`, if it gets one. With `always` it does. */
  failed(
    message: string,
    cause: Cause.Cause<unknown>,
    now: number,
    always: boolean = false
  ): Effect.Effect<void> | undefined {
    const kind = kindOf(Cause.squash(cause))
    const isNew = this.kinds.length < MAX_KINDS && !this.kinds.includes(kind)
    if (isNew) this.kinds.push(kind)
    const text = this.thinned(message, now, isNew || always)
    return text === undefined ? undefined : errorLine(text, cause)
  }

  /** Counts one more. Gives `message` if it is to be logged, with the counts once some have not been. */
  thinned(message: string, now: number, always: boolean = false): string | undefined {
    const unlogged = this.unlogged++
    if (++this.count > LOGGED_IN_FULL && !always && now - this.loggedAt < THEN_EVERY) return undefined
    this.unlogged = 0
    this.loggedAt = now
    if (this.count <= LOGGED_IN_FULL) return message
    return `${message} (${this.count} in a row, ${unlogged + 1} since the last line)`
  }

  /** The line for the success that ends the series. While every failure is logged, their end is plain without one. */
  recovered(): Effect.Effect<void> | undefined {
    if (this.count <= LOGGED_IN_FULL) return undefined
    return Effect.logInfo(`Polling recovered after ${this.count} failures in a row`)
  }
}
