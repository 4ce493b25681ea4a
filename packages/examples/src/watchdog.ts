// The scope closes at once, and a watchdog reports the run that does not end in time.
import { Console, Effect } from "effect"
import { PollingTask, Shutdown } from "effect-polling"

const stuck: Effect.Effect<void> = Console.log("run begins").pipe(
  Effect.andThen(Effect.sleep("1 hour")),
  Effect.onInterrupt(() => Console.log("run interrupted"))
)

const program: Effect.Effect<unknown> = Effect.scoped(
  PollingTask.make(stuck, { name: "export", schedule: "1 minute", shutdown: Shutdown.trackWithin("300 millis") })
)

await Effect.runPromise(program)
console.log("scope closed")
