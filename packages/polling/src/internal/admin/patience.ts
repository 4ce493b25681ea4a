// A database that has gone silent must not take the page with it, just when the page is needed.
import * as Effect from "effect/Effect"
import { ConnectionError, SqlError } from "effect/sql/SqlError"

const SECONDS = 10

const message = `No answer came within ${SECONDS} seconds.`

export const patiently = <A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E | SqlError> =>
  Effect.timeoutOrElse(effect, {
    duration: SECONDS * 1000,
    orElse: () => Effect.fail(new SqlError({ reason: new ConnectionError({ message, cause: undefined }) }))
  })
