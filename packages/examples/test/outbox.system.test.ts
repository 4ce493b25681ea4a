// @module-tag postgres
import { PgClient } from "@effect/sql-pg"
import { Effect, Exit, Redacted, Scope } from "effect"
import type { SqlClient } from "effect/sql"
import { expect, it, onTestFinished } from "vitest"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { createOutbox, enqueue, untilEmpty } from "../src/outbox/table.ts"
import { launch } from "./support.ts"

const relayedIn = (output: string) => Array.from(output.matchAll(/^relayed (\d+)/gm), ([, id]) => Number(id))
const ids = (from: number, to: number) => Array.from({ length: to - from + 1 }, (_, index) => from + index)

// The relay's idle interval is a minute, and `untilEmpty` gives up after half of that: only a wake-up passes.
it("relays every row, through a restart of the database and a SIGTERM in mid-batch", { timeout: 180_000 }, async () => {
  const scope = Scope.makeUnsafe()
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  const { start, stop, url } = await Effect.runPromise(Scope.provide(embeddedPostgres, scope))
  const run = <A, E>(effect: Effect.Effect<A, E, PgClient.PgClient | SqlClient.SqlClient>) =>
    Effect.runPromise(Effect.provide(effect, PgClient.layer({ url })))
  const startRelay = () => launch("outbox.ts", [], { env: { OUTBOX_URL: Redacted.value(url) } })
  /** Twice, since the first might still be found by a run that was due anyway. */
  const wakes = () => run(Effect.replicateEffect(Effect.andThen(enqueue("new"), untilEmpty), 2))

  await run(createOutbox)
  const relay = startRelay()
  await relay.waitFor(/listening/)
  await wakes()
  expect(relayedIn(relay.output())).toEqual([1, 2])

  // The relay is frozen for the stop, so that its batch is certain to be cut off.
  await run(enqueue("backlog", 118))
  await relay.waitFor(/relayed 5:/)
  relay.child.kill("SIGSTOP")
  await Effect.runPromise(stop)
  relay.child.kill("SIGCONT")
  await relay.waitFor(/ERROR[^]*ERROR/)
  await Effect.runPromise(start)
  await run(untilEmpty)
  await relay.waitFor(/relayed 120:/)
  expect(new Set(relayedIn(relay.output()))).toEqual(new Set(ids(1, 120)))
  expect(relayedIn(relay.output()).length).toBeGreaterThan(120)

  await relay.waitFor(/listening[^]*listening/)
  await wakes()

  await run(enqueue("last", 200))
  const [, first] = await relay.waitFor(/relayed (\d+): last/)
  relay.child.kill("SIGTERM")
  expect(await relay.exited).toEqual({ code: 130, signal: null })
  const before = relayedIn(relay.output()).filter((id) => id >= Number(first))
  expect([50, 100, 150]).toContain(before.length)

  const successor = startRelay()
  await run(untilEmpty)
  successor.child.kill("SIGTERM")
  await successor.exited
  expect([...before, ...relayedIn(successor.output())]).toEqual(ids(Number(first), Number(first) + 199))
})

it("sets up a database of its own, and relays all that it writes there", async () => {
  const demo = launch("outbox.ts", [], { env: { OUTBOX_URL: undefined } })
  expect((await demo.exited).code, demo.output()).toBe(0)
  expect(relayedIn(demo.output())).toHaveLength(62)
  expect(demo.output()).toMatch(/a row after the restart\n[^]*Done\n/)
})
