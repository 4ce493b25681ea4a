// Servers on loopback, and a way to run a test with each of Effect's HTTP clients.
import { NodeHttpClient } from "@effect/platform-node"
import { Effect } from "effect"
import { FetchHttpClient } from "effect/http"
import * as http from "node:http"
import type { AddressInfo } from "node:net"

export const clients = [
  ["fetch", FetchHttpClient.layer],
  ["undici", NodeHttpClient.layerUndici],
  ["node:http", NodeHttpClient.layerNodeHttp]
] as const

export type Reply = (response: http.ServerResponse, request: http.IncomingMessage) => void

export const reply =
  (status: number, headers: http.OutgoingHttpHeaders = {}, body: string | Uint8Array = ""): Reply =>
  (response) =>
    response.writeHead(status, { "content-length": Buffer.byteLength(body), ...headers }).end(body)

/** A body with neither a length nor chunks, which ends where the connection does. */
export const untilClose =
  (header: string, body: string | Uint8Array): Reply =>
  (_, { socket }) =>
    socket.end(
      Buffer.concat([Buffer.from(`HTTP/1.1 200 OK\r\nconnection: close\r\n${header}\r\n\r\n`), Buffer.from(body)])
    )

/** Gives these replies in turn, and then the last one again. */
export const serve = Effect.fnUntraced(function* (...replies: Array<Reply>) {
  const requests: Array<http.IncomingMessage> = []
  const server = http.createServer((request, response) => {
    requests.push(request)
    replies[Math.min(requests.length, replies.length) - 1]!(response, request)
  })
  yield* Effect.callback<void>((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void)))
  yield* Effect.addFinalizer(() => Effect.sync(() => server.close().closeAllConnections()))
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  return { origin, url: `${origin}/value`, requests, sent: (header: string) => requests.map((r) => r.headers[header]) }
})
