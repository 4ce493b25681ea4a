// A throwaway PostgreSQL on loopback, with a folder and a port of its own.
import { Effect, Redacted } from "effect"
import { fork } from "node:child_process"
import type { Answer, Command } from "./postgres/keeper.ts"

/** With a `primary` it is a standby of that server, and otherwise empty. `bin` is the folder of its programs. */
export const startPostgres = Effect.fnUntraced(function* (primary?: {
  readonly url: Redacted.Redacted
  readonly bin: string
}) {
  const { keeper, gone } = yield* Effect.acquireRelease(
    Effect.sync(() => {
      // Detached, so that Ctrl-C reaches this process alone, and the database outlasts its clients.
      const keeper = fork(new URL("postgres/keeper.ts", import.meta.url), {
        detached: true,
        env: { ...process.env, PRIMARY_URL: primary && Redacted.value(primary.url), PRIMARY_BIN: primary?.bin },
        execArgv: [],
        stdio: ["ignore", "ignore", "inherit", "ipc"]
      })
      return { keeper, gone: new Promise<void>((resolve) => keeper.once("exit", () => resolve())) }
    }),
    ({ keeper, gone }) => Effect.promise(() => (keeper.connected && keeper.disconnect(), gone))
  )

  const ask = (command: Command) =>
    Effect.promise(async () => {
      const answered = new Promise<Answer>((resolve) => keeper.once("message", resolve).send(command))
      const answer = await Promise.race([answered, gone.then((): Answer => ({ error: "its keeper has ended" }))])
      if ("error" in answer) throw new Error(`Could not ${command} PostgreSQL: ${answer.error}`)
      return answer
    })

  const { bin, url, folder, pid } = yield* ask("start")
  return { url: Redacted.make(url), bin, folder, pid, start: ask("start"), stop: ask("stop") }
})

/** It lives until the scope closes. `stop` and `start` keep its data and its port. */
export const embeddedPostgres = startPostgres()

export type Postgres = Effect.Success<typeof embeddedPostgres>
