// In the worker: `wakeOn` as a Stream, without loading Effect's streams into every worker that has none.
//
// Importing them on demand would split a worker's bundle, which bundlers refuse when asked for a single file. So this
// does what `Channel.toTransform` does, and reads the function that a channel is made from.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import * as Pull from "effect/Pull"
import type * as Channel from "effect/Channel"
import { InvalidOption } from "../../PollingError.ts"
import type { PushSource } from "../task/wakeOn.ts"

type Transform = ReturnType<typeof Channel.toTransform<unknown, unknown, unknown, unknown, unknown, unknown, unknown>>

/** Throws on what is no Stream. */
export const readWakeOn = (wakeOn: unknown): PushSource => {
  const channel = hasProperty(wakeOn, "channel") ? wakeOn.channel : undefined
  if (!hasProperty(channel, "transform") || typeof channel.transform !== "function") {
    throw new InvalidOption({ option: "wakeOn", value: wakeOn, expected: "a Stream, such as Stream.fromQueue(queue)" })
  }
  // The cast is safe: this is the value that `Channel.toTransform` gives.
  const transform = channel.transform as Transform
  return (wakeUp) =>
    Effect.scopedWith((scope) =>
      transform(Cause.done(), scope).pipe(
        Effect.flatMap((pull) => Effect.forever(Effect.andThen(pull, wakeUp))),
        Pull.catchDone(() => Effect.void)
      )
    )
}
