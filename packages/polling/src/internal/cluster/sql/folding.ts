// Folds the commands that this process has given, once they are committed. A replica would too, but there may be none, and
// the next may be of a release that knows only the rows.
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type { Command } from "../../telemetry/registry.ts"
import type { Environment } from "./replica/environment.ts"
import type { SteeringTables } from "./tables/tables.ts"

/** Commands that come in quick succession are folded together. */
const GAP = 250

const RETRY_AFTER = 1000

/** How long the caller of a pause or resume waits for its fold. */
const FOLD_WITHIN = 1000

/** Gives what is to follow the commit of a command. `pollNow` has this process poll for it, should it be the owner. */
export const makeFolding = Effect.fnUntraced(function* (
  { fork, outage, tables }: Environment<SteeringTables>,
  pollNow: () => void
) {
  const given = Latch.makeUnsafe()
  let hasGiven = false
  const fold = Effect.tap(tables.foldGiven(false), Effect.sync(pollNow))

  const foldGiven = Effect.gen(function* () {
    yield* Effect.andThen(given.await, given.close)
    const again = yield* Effect.match(fold, { onSuccess: ({ unattended }) => unattended, onFailure: () => true })
    if (again) given.openUnsafe()
    yield* Effect.sleep(again ? RETRY_AFTER : GAP)
  })
  yield* Effect.addFinalizer(() => (hasGiven ? outage.tidyUp(tables.foldGiven(true)) : Effect.void))

  return ({ _tag }: Command): Effect.Effect<void> =>
    Effect.suspend(() => {
      if (!hasGiven) fork(Effect.forever(foldGiven))
      hasGiven = true
      if (_tag === "runNow" || _tag === "runFor") return Effect.asVoid(given.open)
      // The latest of these counts, and the next may come from a process that updates the row.
      return Effect.ignore(Effect.timeout(Effect.interruptible(fold), FOLD_WITHIN)).pipe(Effect.ensuring(given.open))
    })
})
