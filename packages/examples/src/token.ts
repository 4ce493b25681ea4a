// An OAuth token that is revoked while 1,000 requests need it. The part to copy is token/client.ts.
import { NodeHttpClient } from "@effect/platform-node"
import { Console, Effect } from "effect"
import { HttpClientRequest } from "effect/http"
import { startServer } from "effect-polling-harness/standIns/oauth"
import { makeToken, send } from "./token/client.ts"

const program: Effect.Effect<void, unknown> = Effect.gen(function* () {
  const { api, credentials, revokeAll, state } = yield* startServer(3600)
  const token = yield* makeToken(credentials)
  const call = Effect.map(send(token, HttpClientRequest.get(api)), ({ status }) => status)
  yield* Console.log(`the API answers ${yield* call}`)

  yield* Effect.sleep("1100 millis")
  revokeAll()
  yield* Console.log("the token is revoked")
  const statuses = yield* Effect.replicateEffect(call, 1000, { concurrency: "unbounded" })
  yield* Console.log(`${statuses.filter((status) => status === 200).length} of 1000 requests succeed`)
  yield* Console.log(`renewals: ${state.tokenRequests - 1}`)
}).pipe(Effect.scoped, Effect.provide(NodeHttpClient.layerUndiciOptions({ connections: 32 })))

await Effect.runPromise(program)
