// Hashes a folder on a worker thread twice a second, and prints the digest when it changes. Ctrl-C stops it.
//
//   node packages/examples/src/hash-folder.ts [folder]
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect, Exit, Stream } from "effect"
import { Shutdown } from "effect-polling"
import * as PollingThread from "effect-polling/PollingThread"
import type { Digest } from "./hash-folder.worker.ts"

const program = Effect.gen(function* () {
  yield* Effect.addFinalizer(() => Console.log("stopped"))
  const thread = yield* PollingThread.make<Digest>(new URL("./hash-folder.worker.ts", import.meta.url), {
    data: { folder: process.argv[2] ?? "." },
    shutdown: Shutdown.waitWithin("5 seconds")
  })
  yield* Console.log("watching")
  yield* PollingThread.results(thread).pipe(
    // The worker logs its own failures.
    Stream.filter(Exit.isSuccess),
    Stream.map(({ value }) => `${value.sha256} (files: ${value.files})`),
    Stream.changes,
    Stream.runForEach(Console.log)
  )
})

NodeRuntime.runMain(Effect.scoped(program))
