// `npm start`: a small service on SQLite, and its page for operators. Its tasks are in service/tasks.ts.
import { SqliteClient } from "@effect/sql-sqlite-node"
import { Cause, Console, Duration, Effect, Exit, Layer, Logger, Predicate, References, Scope } from "effect"
import { PollingRegistry } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { servePage } from "./service/page.ts"
import { Tasks } from "./service/tasks.ts"
import { stopRequested } from "./start/stopRequested.ts"

const Service = Tasks.pipe(
  Layer.provideMerge(ClusterPolling.layerSql({ service: "demo" })),
  // With a file's name, the schedules, the pauses and the history would outlast a restart.
  Layer.provide(SqliteClient.layer({ filename: ":memory:" }))
)

const messageOf = (error: unknown): string =>
  error instanceof Error ? error.message || messageOf(error.cause) : String(error)

/** A line for each entry, with no stack, since the failures here are meant. */
const logger = Logger.make(({ cause, date, fiber, message }) => {
  const { "polling.name": name, "polling.key": key } = fiber.getRef(References.CurrentLogAnnotations)
  const whom = [name, key].filter(Predicate.isString).join("/")
  const why = cause.reasons.length > 0 ? `: ${messageOf(Cause.squash(cause))}` : ""
  console.log(`${date.toTimeString().slice(0, 8)}  ${whom.padEnd(16)} ${[message].flat().join(" ")}${why}`)
})

const start = Effect.gen(function* () {
  yield* Layer.build(Service)
  yield* Console.log(`A small service is running. Its page is at

    ${yield* servePage}

"invoices" fails now and then: try Run again. The tenant "initech" always does: try Pause.
Ctrl-C stops.
`)
})

const main = Effect.gen(function* () {
  const scope = yield* Scope.fork(yield* Effect.scope)
  yield* Effect.raceFirst(stopRequested, Effect.andThen(Scope.provide(start, scope), Effect.never))

  const running = (yield* PollingRegistry.report).tasks.filter(({ state }) => state === "running")
  yield* Console.log(`\nStopping. In flight: ${running.map(({ name }) => name).join(", ") || "nothing"}.`)
  const [took] = yield* Effect.timed(Scope.close(scope, Exit.void))
  yield* Console.log(`Stopped in ${Math.round(Duration.toMillis(took))} ms.`)
})

await Effect.runPromise(Effect.provide(Effect.scoped(main), Logger.layer([logger]))).catch((error: unknown) => {
  console.error(messageOf(error))
  process.exitCode = 1
})
