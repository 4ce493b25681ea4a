import { randomInt } from "node:crypto"
import { createServer } from "node:net"

const given = new Set<number>()

/** A loopback port below those that outgoing connections get, so that it stays free while its server restarts. */
export const freePort = async (): Promise<number> => {
  for (let tries = 0; tries < 100; tries++) {
    const port = randomInt(20_000, 32_000)
    if (given.has(port)) continue
    given.add(port)
    const free = await new Promise<boolean>((resolve) => {
      const server = createServer().once("error", () => resolve(false))
      server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)))
    })
    if (free) return port
  }
  throw new Error("Found no free port on 127.0.0.1 between 20000 and 32000")
}
