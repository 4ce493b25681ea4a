// One task polls the list of tenants, and keeps a group with one poller for each.
import { Console, Effect, Schedule } from "effect"
import { PollingGroup, PollingTask, Shutdown } from "effect-polling"

// Stands in for a query. The list changes between polls.
const lists: Array<ReadonlyArray<string>> = [["acme", "globex"], ["acme", "globex", "initech"], ["initech"]]
const listTenants: Effect.Effect<ReadonlyArray<string>> = Effect.sync(() => lists.shift() ?? [])

const program: Effect.Effect<void, unknown> = Effect.gen(function* () {
  const shutdown = Shutdown.waitWithin("5 seconds")
  const pollers = yield* PollingGroup.make<string>({ name: "tenant-sync", concurrency: 8, shutdown })

  const follow = Effect.gen(function* () {
    yield* PollingGroup.reconcile(pollers, yield* listTenants, (tenant) => ({
      task: Console.log(`sync ${tenant}`),
      schedule: "1 minute"
    }))
    yield* Console.log(`polling: ${(yield* PollingGroup.keys(pollers)).join(", ")}`)
  })

  const schedule = Schedule.spaced("200 millis").pipe(Schedule.upTo({ times: 2 }))
  yield* PollingTask.join(yield* PollingTask.make(follow, { name: "tenant-list", schedule, shutdown }))
}).pipe(Effect.scoped)

await Effect.runPromise(program)
console.log("stopped")
