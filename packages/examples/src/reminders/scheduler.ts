// A task for each row of the table `reminders`, which follows the row as it is edited.
import { Console, Effect, Layer, Result, Schedule, Stream } from "effect"
import { Cadence, PollingGroup, PollingTask, Shutdown } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { markSent, readAll, type Reminder } from "./table.ts"

const shutdown = Shutdown.waitWithin("5 seconds")

/** Stands in for a mail or a push. */
const send = ({ id, message }: Reminder) => Console.log(`reminder ${id}: ${message}`)

const key = (reminder: Reminder): string => reminder.id

/** If this throws, that reminder alone is unhealthy, and keeps the task that it had. */
const entry = (reminder: Reminder) => {
  const typed = Result.getOrThrow(Cadence.parse(reminder.schedule, { timeZone: reminder.zone }))
  return PollingGroup.entry(Effect.andThen(send(reminder), markSent(reminder.id)), {
    schedule: Cadence.backoff(typed, { initial: "10 seconds", max: "5 minutes", times: 5 }),
    // So a restart sends what fell due meanwhile, and nothing else.
    lastRunAt: reminder.last_at,
    timeout: "30 seconds"
  })
}

/** For one process. */
export const Reminders = Layer.effectDiscard(
  Effect.gen(function* () {
    const group = yield* PollingGroup.make<string>({ name: "reminders", concurrency: 8, shutdown })
    const follow = Effect.flatMap(readAll, (rows) => PollingGroup.reconcileBy(group, rows, key, entry))
    yield* PollingTask.make(follow, { name: "reminder-table", schedule: "1 second", shutdown })
  })
)

const everySecond = Stream.fromEffectSchedule(readAll, Schedule.spaced("1 second"))

/** For any number of replicas, which share the reminders out. */
export const SharedReminders = ClusterPolling.layerKeyedBy("reminders", everySecond, key, entry, {
  concurrency: 8,
  shutdown
}).pipe(Layer.provide(ClusterPolling.layerSql({ service: "reminders" })))
