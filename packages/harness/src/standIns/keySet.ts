// Stands in for an identity provider that publishes its keys.
import { Effect } from "effect"
import { generateKeyPairSync } from "node:crypto"
import { listen } from "../listen.ts"

export const startServer = Effect.gen(function* () {
  const keys: Array<object> = []
  const state = { down: false, requests: 0 }
  const publish = (kid: string): void => {
    keys.push({ kid, ...generateKeyPairSync("ed25519").publicKey.export({ format: "jwk" }) })
  }
  const origin = yield* listen(() => {
    state.requests++
    return state.down ? [503] : [200, { keys }]
  })
  return { url: `${origin}/jwks.json`, publish, state }
})
