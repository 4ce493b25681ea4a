import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { watchStream } from "../task/results.ts"
import type { Value } from "./value.ts"

/** Only readers compare, so a value without one pays nothing for it. */
export const changes = (value: Value): Stream.Stream<unknown> => {
  const different = watchStream(value.task, (emit) => {
    let seen = Option.none<unknown>()
    return () => {
      const [before, now] = [seen, value.current]
      seen = now
      if (now === before || now._tag === "None") return
      if (before._tag === "None" || !value.areEquivalent(before.value, now.value)) emit(now.value)
    }
  })
  // The values on the two sides of those that a slow reader has lost may be equal.
  return Stream.changesWith(different, (a, b) => value.areEquivalent(a, b))
}
