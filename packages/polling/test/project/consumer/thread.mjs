// Polls on a thread and behind promises, and stops.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Stream from "effect/Stream"
import * as PollingPromise from "effect-polling/PollingPromise"
import * as PollingThread from "effect-polling/PollingThread"
import * as Shutdown from "effect-polling/Shutdown"
import assert from "node:assert/strict"

/** A thread that is in its second run, which blocks. */
const blocked = Effect.fnUntraced(function* (data, shutdown) {
  const thread = yield* PollingThread.make(new URL("./worker.mjs", import.meta.url), { data, shutdown })
  const until = (state) =>
    Effect.repeat(Effect.delay(PollingThread.status(thread), 2), { until: (now) => now.state === state })
  yield* until("sleeping")
  yield* PollingThread.runNow(thread)
  yield* until("running")
  return thread
})

const program = Effect.gen(function* () {
  const polite = yield* blocked({ label: "run" }, Shutdown.wait)
  const reading = yield* Effect.forkChild(Stream.runCollect(PollingThread.results(polite)), { startImmediately: true })
  yield* PollingThread.cancel(polite)
  assert.deepEqual(yield* Effect.all(yield* Fiber.join(reading)), ["run 2"])

  const stuck = yield* blocked({ stuck: true }, Shutdown.waitWithin(20))
  assert.equal((yield* Effect.flip(PollingThread.cancel(stuck)))._tag, "CancelTimeout")
  yield* PollingThread.await(stuck)

  const missing = yield* Effect.flip(PollingThread.make(new URL("./missing.mjs", import.meta.url)))
  assert.match(missing.message, /missing\.mjs" did not start/)
})
await Effect.runPromise(Effect.scoped(program))

const poller = PollingPromise.start(() => Promise.resolve().then(() => poller.cancel()), {
  schedule: 5,
  shutdown: Shutdown.wait
})
await poller.await()
await poller[Symbol.asyncDispose]()
assert.deepEqual((await poller.status()).lastResult, { status: "fulfilled", value: undefined })

console.log("ok")
