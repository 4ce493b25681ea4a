// Stands in for the service that events are sent to. It listens on loopback, and does not keep its process alive.
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { json } from "node:stream/consumers"

/** A batch is answered once `receive` has settled: with 503 if it threw. */
export const startCollector = async (receive: (events: Array<number>) => unknown) => {
  const server = createServer((request, response) => {
    json(request)
      // The cast is safe: only the sender of the examples knows the port.
      .then((events) => receive(events as Array<number>))
      .then(
        () => response.writeHead(204).end(),
        () => response.writeHead(503).end()
      )
  })
  server.on("connection", (socket) => socket.unref())
  await once(server.listen(0, "127.0.0.1").unref(), "listening")
  // The cast is safe: a server that listens on a port has such an address.
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/`, close: () => void server.close() }
}
