// An OAuth token (RFC 6749 section 4.4) that is kept fresh, and a way to send requests with it.
import { Duration, Effect, Redacted, Schema } from "effect"
import { Cadence, PolledValue } from "effect-polling"
import * as HttpSource from "effect-polling/HttpSource"
import { HttpClient, HttpClientRequest } from "effect/http"

export interface Credentials {
  readonly tokenUrl: string
  readonly clientId: string
  readonly clientSecret: Redacted.Redacted
}

interface Token {
  readonly secret: Redacted.Redacted
  /** How long it is good for, from the end of its load. */
  readonly life: Duration.Duration
}

const Grant = Schema.Struct({
  access_token: Schema.NonEmptyString,
  expires_in: Schema.Finite.check(Schema.isGreaterThan(0))
})

export const makeToken = ({ clientId, clientSecret, tokenUrl }: Credentials) => {
  const request = HttpClientRequest.post(tokenUrl).pipe(
    HttpClientRequest.basicAuth(encodeURIComponent(clientId), encodeURIComponent(Redacted.value(clientSecret))),
    HttpClientRequest.bodyUrlParams({ grant_type: "client_credentials" })
  )
  const load = Effect.map(Effect.timed(HttpSource.json(request, Grant)), ([took, grant]): Token => ({
    secret: Redacted.make(grant.access_token),
    // The server's count began at some time during the request.
    life: Duration.millis(Math.max(0, grant.expires_in * 1000 - Duration.toMillis(took)))
  }))
  // Renewing at half of its life leaves the other half to ride out an outage.
  const halfway = Cadence.selfUpdating({
    initial: "1 minute",
    next: ({ life }: Token) => Duration.times(life, 0.5),
    min: "1 second"
  })
  return PolledValue.make(load, {
    name: "token",
    schedule: Cadence.backoff(halfway, { initial: "1 second", max: "1 minute", jitter: true }),
    maxAge: ({ life }) => life
  })
}

/** Sends a request with the token. After a 401 it is sent once more, if there is a newer token to be had. */
export const send = Effect.fnUntraced(function* <E>(
  token: PolledValue.PolledValue<Token, E>,
  request: HttpClientRequest.HttpClientRequest
) {
  const sendWith = ({ secret }: Token) => HttpClient.execute(HttpClientRequest.bearerToken(request, secret))
  const used = yield* PolledValue.get(token)
  const response = yield* sendWith(used)
  if (response.status !== 401) return response
  // However many requests are refused together, the token's server is asked once.
  const current = yield* PolledValue.get(token)
  const newer = current === used ? yield* PolledValue.refreshIfOlder(token, "1 second") : current
  return newer === used ? response : yield* sendWith(newer)
})
