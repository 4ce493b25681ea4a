// An interval that is read after every run. The source is a Ref here; a Config or a query works the same way.
import { Duration, Effect, Ref, Schedule } from "effect"
import { Cadence, PollingTask } from "effect-polling"

const program: Effect.Effect<void> = Effect.gen(function* () {
  const interval = yield* Ref.make(Duration.millis(400))

  // Each run finds the service busier, and halves the interval.
  const run = Effect.andThen(
    Effect.sync(() => console.log("poll")),
    Ref.update(interval, Duration.times(0.5))
  )

  const task = yield* PollingTask.make(run, {
    schedule: Cadence.dynamic({ initial: "1 second", next: Ref.get(interval), min: "75 millis" }).pipe(
      Schedule.upTo({ times: 3 }),
      Schedule.tap(({ duration }) => Effect.sync(() => console.log(`next in ${Duration.format(duration)}`)))
    )
  })
  yield* PollingTask.join(task)
}).pipe(Effect.scoped)

await Effect.runPromise(program)
