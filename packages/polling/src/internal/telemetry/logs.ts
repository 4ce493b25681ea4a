// The lines that the library writes to the log by itself.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as ErrorReporter from "effect/ErrorReporter"
import * as Formatter from "effect/Formatter"
import * as Hash from "effect/Hash"
import { digestOf } from "../options/digest.ts"
import { show } from "../options/show.ts"
import { systemClock } from "../runtime/clock.ts"
import { runAtOnce } from "../runtime/context.ts"

export const KEY = "polling.key"

/** Keeps the hash of a `Redacted` from being looked up. */
let salt: string | undefined

/** A key that is no string is shown as a short text. Where that leaves something out, a digest tells the keys apart. */
export const keyText = (key: unknown): string => {
  if (typeof key === "string") return key
  const text = show(key)
  if (!text.endsWith("…") && !text.includes("<redacted")) return text
  const whole = Formatter.format(key)
  const hidden = whole.includes("<redacted") ? `${(salt ??= String(Math.random()))}${Hash.hash(key)}` : ""
  return `${text} #${digestOf(whole + hidden)}`
}

/** A key as an operator sees it and gives it back: plain JSON. */
export const plainKey = (key: unknown): string | number => (Number.isFinite(key) ? Number(key) : keyText(key))

/** Epoch milliseconds, in UTC. */
export const timeText = (time: number): string => new Date(time).toJSON() ?? String(time)

/** Runs `line`, an `Effect.log…`, before it returns. A logger that throws is ignored: there is nowhere to report it. */
export const log = (context: Context.Context<never>, line: Effect.Effect<void>): void => {
  runAtOnce(withWorkingClock(context), Effect.ignoreCause(line))
}

/** A log line has a date, and may be about a Clock that throws. */
const withWorkingClock = (context: Context.Context<never>): Context.Context<never> => {
  try {
    Context.get(context, Clock.Clock).currentTimeMillisUnsafe()
    return context
  } catch {
    return Context.add(context, Clock.Clock, systemClock())
  }
}

/** Tells `ErrorReporter` of the defects in `cause`. Typed failures are the ordinary life of a poller. */
export const reportDefects = (context: Context.Context<never>, cause: Cause.Cause<unknown>): void => {
  if (Cause.hasDies(cause))
    log(context, ErrorReporter.report(Cause.fromReasons(cause.reasons.filter(Cause.isDieReason))))
}
