// How long a call takes that runs what is due and exits, when nothing is due and the call before it has stopped cleanly.
import { Effect, Redacted } from "effect"
import { execFile } from "node:child_process"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"

/** The milliseconds from the start of a new process to its exit, which must be with the code 0. */
const timeOf = (file: string, url: Redacted.Redacted) =>
  Effect.promise(async (signal) => {
    const env = { ...process.env, DATABASE_URL: Redacted.value(url) }
    const began = performance.now()
    await promisify(execFile)(process.execPath, [fileURLToPath(new URL(file, import.meta.url))], { env, signal })
    return performance.now() - began
  })

/** The two programs take turns. The first round makes the tables, and is not counted. */
export const timeCalls = Effect.fnUntraced(function* (url: Redacted.Redacted, trials: number) {
  const round = Effect.all({ call: timeOf("due.ts", url), bare: timeOf("bareQuery.ts", url) })
  const rounds = (yield* Effect.replicateEffect(round, 1 + trials)).slice(1)
  return { calls: rounds.map(({ call }) => call), bare: rounds.map(({ bare }) => bare) }
})
