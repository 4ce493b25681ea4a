// A task that nothing owns. It polls while the program works, and does not keep the process alive afterwards.
import { Console, Effect } from "effect"
import { PollingTask } from "effect-polling"

const program: Effect.Effect<void> = Effect.gen(function* () {
  yield* PollingTask.fireAndForget(Console.log("sample"), { schedule: "100 millis" })
  yield* Effect.sleep("350 millis")
  yield* Console.log("work done; nothing to stop")
})

await Effect.runPromise(program)
