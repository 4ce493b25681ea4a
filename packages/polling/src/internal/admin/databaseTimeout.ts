// The page must still answer when the database does not, since that is when an operator needs it.
import * as Effect from "effect/Effect"
import { ConnectionError, SqlError } from "effect/sql/SqlError"

const SECONDS = 10

const message = `No answer came within ${SECONDS} seconds.`

export const withDatabaseTimeout = <A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E | SqlError> =>
  Effect.timeoutOrElse(effect, {
    duration: SECONDS * 1000,
    orElse: () => Effect.fail(new SqlError({ reason: new ConnectionError({ message, cause: undefined }) }))
  })
