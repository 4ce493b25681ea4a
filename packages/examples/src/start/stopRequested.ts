// Waits for Ctrl-C or SIGTERM, also under `npm start`.
import { Effect } from "effect"
import { Cadence, PollingTask } from "effect-polling"

/** The listeners stay, because under npm one Ctrl-C arrives twice: from the terminal, and passed on by npm. */
const signalled = Effect.callback<void>((resume) => {
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => resume(Effect.void))
})

/** A SIGTERM for npm ends the shell that npm runs this in, and some shells do not pass it on. */
const parent = process.ppid
const orphaned = PollingTask.make(
  Effect.sync(() => process.ppid),
  { schedule: Cadence.until("100 millis", (ppid) => ppid !== parent) }
).pipe(Effect.flatMap(PollingTask.join), Effect.scoped)

export const stopRequested: Effect.Effect<unknown> =
  process.env["npm_lifecycle_event"] === "start" ? Effect.race(signalled, orphaned) : signalled
