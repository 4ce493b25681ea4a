// A proxy on loopback that stands for the network between a client and its database, and for that network's faults.
import { Effect, Redacted } from "effect"
import { once } from "node:events"
import { type AddressInfo, connect, createServer, type Socket } from "node:net"

interface Connection {
  readonly sockets: ReadonlyArray<Socket>
  silent: boolean
}

const portOf = (url: Redacted.Redacted): number => Number(new URL(Redacted.value(url)).port)

/** Leads to the port of `target` until the scope closes. Its `url` is `target` with the proxy's own port. */
export const makeProxy = Effect.fnUntraced(function* (target: Redacted.Redacted) {
  const open = new Set<Connection>()
  let port = portOf(target)
  let newOnes: "work" | "are reset" | "are silent" = "work"

  const drop = (connection: Connection): void => {
    open.delete(connection)
    for (const socket of connection.sockets) socket.destroy()
  }

  const server = createServer({ noDelay: true }, (client) => {
    if (newOnes === "are reset") return void client.resetAndDestroy()
    const upstream = connect({ host: "127.0.0.1", port, noDelay: true })
    const connection: Connection = { sockets: [client, upstream], silent: newOnes === "are silent" }
    open.add(connection)
    const relay = (from: Socket, to: Socket): void => {
      from.on("data", (chunk) => connection.silent || to.write(chunk)).on("error", () => {})
      from.on("close", () => {
        if (to.closed) open.delete(connection)
        else if (!connection.silent) to.end()
      })
      // On a silent connection not even the wish to close is answered.
      from.allowHalfOpen = true
      from.on("end", () => connection.silent || to.end())
    }
    relay(client, upstream)
    relay(upstream, client)
  })
  yield* Effect.acquireRelease(
    Effect.promise(() => once(server.listen(0, "127.0.0.1"), "listening")),
    () => Effect.sync(() => (server.close(), open.forEach(drop)))
  )

  const url = new URL(Redacted.value(target))
  // The cast is safe: the server listens on a port, not on a path.
  url.port = `${(server.address() as AddressInfo).port}`
  const silence = Effect.sync(() => open.forEach((connection) => (connection.silent = true)))
  return {
    url: Redacted.make(url.href),
    /** The connections that are open carry nothing more, and neither end is told. New ones work. */
    silence,
    /** As `silence`, and new connections are silent too. The database sees a client that has frozen. */
    isolate: Effect.map(silence, () => void (newOnes = "are silent")),
    /** Closes every connection, and resets new ones. */
    cut: Effect.sync(() => ((newOnes = "are reset"), open.forEach(drop))),
    /** New connections work again, and the silent ones are closed. */
    mend: Effect.sync(() => ((newOnes = "work"), open.forEach((each) => each.silent && drop(each)))),
    /** New connections go to another server. The open ones stay where they are. */
    leadTo: (next: Redacted.Redacted) => Effect.sync(() => void (port = portOf(next)))
  }
})

export type Proxy = Effect.Success<ReturnType<typeof makeProxy>>
