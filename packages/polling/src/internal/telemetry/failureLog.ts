import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { errorText, kindOf } from "./errorText.ts"

const LOGGED_IN_FULL = 10
const THEN_EVERY = 60_000

/** Tags are the user's, and might hold ids too. */
const MAX_KINDS = 32

/** A logger throws on an error that cannot be read, and the line must not be lost with it. */
export const errorLine = (text: string, cause: Cause.Cause<unknown>): Effect.Effect<void> =>
  Effect.catchDefect(Effect.logError(text, cause), () => Effect.logError(text, Cause.fail(errorText(cause))))

const addKind = (kinds: Array<string>, kind: string): boolean =>
  kinds.length < MAX_KINDS && !kinds.includes(kind) && kinds.push(kind) > 0

/** Decides which of one series of failures in a row are logged: the first ten, each new kind, and one a minute. */
export class FailureLog {
  private count: number = 0
  private unlogged: number = 0
  private loggedAt: number = -Infinity
  private readonly kinds: Array<string> = []

  /** The line for a failure at the monotonic time `now`, if it gets one. */
  failed(message: string, cause: Cause.Cause<unknown>, now: number): Effect.Effect<void> | undefined {
    const text = this.thinned(message, now, this.isNew(kindOf(Cause.squash(cause))))
    return text === undefined ? undefined : errorLine(text, cause)
  }

  /** True only the first time that it is asked about a kind of error. */
  isNew(kind: string): boolean {
    return addKind(this.kinds, kind)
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
  recovered(): string | undefined {
    return this.count > LOGGED_IN_FULL ? `Polling recovered after ${this.count} failures in a row` : undefined
  }
}

/**
 * Thins the lines of all the tasks of one name, since thousands of keys may fail together. In each minute the first ten
 * tasks are heard, and each new kind of line. Of the other lines only the 100th, the 1,000th and so on are logged.
 */
export class NameLog {
  private minuteBeganAt: number = -Infinity
  private heard: WeakSet<object> = new WeakSet()
  private heardCount: number = 0
  private kinds: Array<string> = []
  private othersInMinute: number = 0
  private unlogged: number = 0

  /** Gives `message` if it is to be logged, with the count of the lines that have been left out before it. */
  thinned(message: string, task: object, kind: string, now: number): string | undefined {
    if (now - this.minuteBeganAt >= THEN_EVERY) this.beginMinute(now)
    if (!this.heard.has(task) && this.heardCount++ < LOGGED_IN_FULL) this.heard.add(task)
    const { unlogged } = this
    const isLogged = addKind(this.kinds, kind) || this.heard.has(task) || /^100+$/.test(String(++this.othersInMinute))
    this.unlogged = isLogged ? 0 : unlogged + 1
    if (!isLogged) return undefined
    return unlogged === 0 ? message : `${message} (lines left out for other tasks of this name: ${unlogged})`
  }

  private beginMinute(now: number): void {
    this.minuteBeganAt = now
    this.heard = new WeakSet()
    this.kinds = []
    this.heardCount = this.othersInMinute = 0
  }
}
