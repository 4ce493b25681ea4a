import * as Effect from "effect/Effect"

/** Whether the current fiber may be running a finalizer. All that shows is that it cannot be interrupted. */
export const mayBeFinalizer: Effect.Effect<boolean> = Effect.uninterruptibleMask((restore) =>
  Effect.succeed(restore !== Effect.interruptible)
)
