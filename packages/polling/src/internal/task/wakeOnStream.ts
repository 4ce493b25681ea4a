// `wakeOn` as a Stream. Each host brings its own reader, so that a worker or a promise need not load Effect's streams.
import * as Channel from "effect/Channel"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import { InvalidOption } from "../../PollingError.ts"
import type { PushSource } from "./wakeOn.ts"

/** Throws on what is no Stream. */
export const readWakeOn = (wakeOn: unknown): PushSource => {
  if (!hasProperty(wakeOn, "channel") || !Channel.isChannel(wakeOn.channel)) {
    throw new InvalidOption({ option: "wakeOn", value: wakeOn, expected: "a Stream, such as Stream.fromQueue(queue)" })
  }
  const { channel } = wakeOn
  return (push) => Effect.scoped(Channel.runForEach(channel, () => push))
}
