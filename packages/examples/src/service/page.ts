import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { Config, Context, Effect, Layer } from "effect"
import * as PollingAdmin from "effect-polling/PollingAdmin"
import { HttpRouter, HttpServer } from "effect/http"
import { createServer } from "node:http"

/**
 * Serves the page until the scope closes, at PORT or any free port, and gives its address. Anyone on this machine can
 * steer. docs/operating.md shows how to ask for a password.
 */
export const servePage = Effect.gen(function* () {
  const port = yield* Config.Int("PORT").pipe(Config.withDefault(0))
  const services = yield* HttpRouter.serve(PollingAdmin.layer({ access: "steer" }), {
    disableLogger: true,
    disableListenLog: true
  }).pipe(Layer.provideMerge(NodeHttpServer.layer(createServer, { host: "127.0.0.1", port })), Layer.build)
  return `${HttpServer.formatAddress(Context.get(services, HttpServer.HttpServer).address)}/polling`
})
