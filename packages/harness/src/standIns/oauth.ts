// Stands in for an OAuth server at /token, and for an API at every other path.
import { Clock, Effect, Redacted } from "effect"
import { listen } from "../listen.ts"

export const startServer = Effect.fnUntraced(function* (expiresIn: number) {
  const clock = yield* Clock.Clock
  const expiries = new Map<string | undefined, number>()
  const state = { down: false, tokenRequests: 0, refused: 0 }

  const origin = yield* listen(({ headers, url }) => {
    const now = clock.currentTimeMillisUnsafe()
    if (url !== "/token") {
      if (now < (expiries.get(headers.authorization) ?? 0)) return [200]
      state.refused++
      return [401]
    }
    const token = `token-${++state.tokenRequests}`
    if (state.down) return [503]
    if (headers.authorization !== `Basic ${btoa("example:secret")}`) return [401, { error: "invalid_client" }]
    expiries.set(`Bearer ${token}`, now + expiresIn * 1000)
    return [200, { access_token: token, token_type: "Bearer", expires_in: expiresIn }]
  })
  const credentials = { tokenUrl: `${origin}/token`, clientId: "example", clientSecret: Redacted.make("secret") }
  return { api: `${origin}/api`, credentials, state, revokeAll: (): void => expiries.clear() }
})
