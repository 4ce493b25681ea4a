// A small server for an example to talk to.
import { Effect, type Scope } from "effect"
import { once } from "node:events"
import { createServer, type IncomingMessage } from "node:http"
import type { AddressInfo } from "node:net"

export type Handler = (request: IncomingMessage) => readonly [status: number, json?: unknown]

/** Listens on loopback until the scope closes, and gives the origin. */
export const listen = (handler: Handler): Effect.Effect<string, never, Scope.Scope> =>
  Effect.gen(function* () {
    const server = createServer((request, response) => {
      const [status, json] = handler(request)
      response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(json))
    })
    yield* Effect.acquireRelease(
      Effect.promise(() => once(server.listen({ host: "127.0.0.1", port: 0, backlog: 2048 }), "listening")),
      () => Effect.sync(() => server.close().closeAllConnections())
    )
    // The cast is safe: the server listens on a port, not on a path.
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  })
