// A long run that asks the checker between its steps, so a stop waits for one file and not for all of them.
import { Effect, Latch } from "effect"
import { PollingTask, Shutdown, TaskChecker } from "effect-polling"

const files: ReadonlyArray<string> = Array.from({ length: 100 }, (_, index) => `file-${index + 1}.txt`)
const atThirdFile = Latch.makeUnsafe()

const uploadAll: Effect.Effect<void> = Effect.gen(function* () {
  for (const [done, file] of files.entries()) {
    if (!(yield* TaskChecker.isRunning)) return console.log(`left ${files.length - done} files for next time`)
    if (done === 2) yield* atThirdFile.open
    yield* Effect.sleep("200 millis")
    console.log(`uploaded ${file}`)
  }
})

const program: Effect.Effect<void> = Effect.gen(function* () {
  yield* PollingTask.make(uploadAll, { schedule: "1 minute", shutdown: Shutdown.waitWithin("5 seconds") })
  yield* atThirdFile.await
  console.log("closing the scope")
}).pipe(Effect.scoped)

await Effect.runPromise(program)
console.log("stopped")
