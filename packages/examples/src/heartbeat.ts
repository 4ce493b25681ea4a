// A heartbeat in a layer. It beats while the service works, and stops with it.
import { Effect, Latch } from "effect"
import { PollingTask, Shutdown } from "effect-polling"

const thirdBeat = Latch.makeUnsafe()
let beats = 0

const beat: Effect.Effect<void> = Effect.gen(function* () {
  console.log(`beat ${++beats}`)
  if (beats === 3) yield* thirdBeat.open
})

const Heartbeat = PollingTask.layer(beat, { schedule: "200 millis", shutdown: Shutdown.waitWithin("5 seconds") })

// The service's work here is to wait for three beats.
await Effect.runPromise(Effect.provide(thirdBeat.await, Heartbeat))
console.log("stopped")
