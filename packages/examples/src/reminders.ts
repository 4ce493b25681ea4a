// Reminders in a SQLite table, each with its own schedule and zone, which you edit while they run. The part to copy is
// reminders/scheduler.ts.
//
//   npm run demo:reminders                              keeps the table in memory
//   npm run demo:reminders -- reminders.db              keeps it in a file
//   npm run demo:reminders -- reminders.db --cluster    shares the work with other terminals that run this
import { NodeRuntime } from "@effect/platform-node"
import { SqliteClient } from "@effect/sql-sqlite-node"
import { Console, Effect, Layer, Stream } from "effect"
import { PollingRegistry } from "effect-polling"
import { createInterface } from "node:readline"
import { parseArgs } from "node:util"
import { Reminders, SharedReminders } from "./reminders/scheduler.ts"
import { createTable, remove, save } from "./reminders/table.ts"

const HELP = `Type a command. Ctrl-D ends.
  set tea | 5s | UTC | Drink some tea                      adds or edits a reminder
  set rent | 0 9 L * * | Europe/Paris | Pay the rent
  set tea | now and then | UTC | Drink some tea            spoils it
  remove tea
  list`

const describe = ({ key, nextRunAt, problem, runs, schedule }: PollingRegistry.Details): string => {
  const next = nextRunAt === undefined ? "" : `, next at ${new Date(nextRunAt).toISOString()}`
  return `${key}: ${schedule}; runs: ${runs}${next}. ${problem ?? "Healthy."}`
}

const list = Effect.flatMap(Stream.runCollect(PollingRegistry.list({ name: "reminders" })), (reminders) =>
  Console.log(reminders.map(describe).join("\n") || "No reminders.")
)

// It saves whatever is typed, to show what a spoilt row does. A form would show the error of `Cadence.parse` instead.
const obey = Effect.fnUntraced(function* (line: string) {
  const [, verb, rest = ""] = /^\s*(\S*)(.*)/.exec(line) ?? []
  const [id, schedule, zone, ...words] = rest.split("|").map((field) => field.trim())
  const message = words.join(" | ")
  if (verb === "set" && id && schedule && zone && message) yield* save({ id, schedule, zone, message })
  else if (verb === "remove" && id) yield* remove(id)
  else if (verb === "list") yield* list
  else yield* Console.log(HELP)
})

const converse = Effect.gen(function* () {
  const input = yield* Effect.acquireRelease(
    Effect.sync(() => createInterface({ input: process.stdin })),
    (input) => Effect.sync(() => input.close())
  )
  yield* Console.log(HELP)
  yield* Stream.runForEach(Stream.fromAsyncIterable(input, String), obey)
})

const { positionals, values } = parseArgs({ allowPositionals: true, options: { cluster: { type: "boolean" } } })

const Database = Layer.provideMerge(
  Layer.effectDiscard(createTable),
  SqliteClient.layer({ filename: positionals[0] ?? ":memory:" })
)

const Scheduler = values.cluster ? SharedReminders : Reminders

converse.pipe(Effect.scoped, Effect.provide(Layer.provideMerge(Scheduler, Database)), NodeRuntime.runMain)
