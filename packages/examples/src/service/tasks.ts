// What the service of `npm start` polls. Sleeps and chance stand in for its work.
import { Data, Effect, Layer, Random } from "effect"
import { Cadence, PolledValue, PollingTask, Shutdown, TaskChecker } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"

class UpstreamError extends Data.TaggedError("UpstreamError")<{ readonly message: string }> {}

const work = (least: number, most: number) => Effect.flatMap(Random.nextIntBetween(least, most), Effect.sleep)

const shutdown = Shutdown.waitWithin("10 seconds")

// These three belong to this process: each replica would have its own.

const Heartbeat = PollingTask.layer(work(20, 60), { name: "heartbeat", schedule: "2 seconds", maxAge: "10 seconds" })

const ExchangeRate = Layer.effectDiscard(
  PolledValue.make(Effect.andThen(work(50, 300), Random.nextBetween(1.05, 1.15)), {
    name: "exchange-rate",
    schedule: "5 seconds",
    maxAge: "1 minute"
  })
)

/** Its queue never empties, so there is a run in flight for Ctrl-C to wait for. */
const sendBatch = Effect.gen(function* () {
  yield* work(1200, 2500)
  // Asking `isRunning` here would mark the batch as unfinished, though it has been sent. Reading the signal does not.
  const { signal } = yield* TaskChecker.TaskChecker
  if (signal.aborted) yield* Effect.log("The batch that was in flight has been sent")
  return { more: true }
})

const Outbox = PollingTask.layer(sendBatch, {
  name: "outbox",
  schedule: Cadence.drain("5 seconds", (batch: { more: boolean }) => batch.more),
  shutdown
})

// These two have rows in the database: one replica at a time would run each.

const tried = new Set<number>()

/** Every third match fails the first time, so "Run again" mends it. */
const sendInvoices = Effect.gen(function* () {
  const match = yield* TaskChecker.scheduledAt
  yield* work(300, 1200)
  if (match % 30_000 === 0 && !tried.has(match)) {
    tried.add(match)
    return yield* new UpstreamError({ message: "the payment provider answered 503 Service Unavailable" })
  }
})

const Invoices = ClusterPolling.layer("invoices", sendInvoices, { schedule: Cadence.cron("*/10 * * * * *"), shutdown })

/** One tenant is broken for good, and is there to be paused. */
const sync = Effect.fnUntraced(function* (tenant: string) {
  yield* work(100, 900)
  if (tenant === "initech") return yield* new UpstreamError({ message: "401 Unauthorized: the API key has expired" })
})

const Tenants = ClusterPolling.layerKeyed("tenants", ["acme", "globex", "hooli", "initech", "umbrella"], sync, {
  schedule: "20 seconds",
  initialDelay: Cadence.spread("10 seconds"),
  maxAge: "1 minute",
  shutdown
})

export const Tasks = Layer.mergeAll(Heartbeat, ExchangeRate, Outbox, Invoices, Tenants)
