// Stands in for whatever service a program finds at API_URL, and answers from a script.
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { text } from "node:stream/consumers"
import { expect, onTestFinished } from "vitest"
import { launch, type LaunchOptions } from "../launch.ts"

/**
 * The answers to a request such as `"GET /head"`, in turn. A number is a status, a `Response` is sent as it is, a promise
 * is awaited first, and anything else is JSON. Any further request is held.
 */
export type Answers = Record<string, Array<unknown>>

/** Starts `program` beside a server on loopback that gives `answers`. Both end with the test. */
export const launchWithApi = async (program: URL, answers: Answers = {}, options: LaunchOptions = {}) => {
  const requests: Array<string> = []
  const server = createServer(async (request, response) => {
    const line = `${request.method} ${request.url}`
    requests.push(`${line} ${request.headers.authorization ?? ""}${await text(request)}`.trimEnd())
    const answer = await answers[line]?.shift()
    if (typeof answer === "number") response.writeHead(answer).end()
    else if (answer instanceof Response) {
      response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text())
    } else if (answer !== undefined) response.end(JSON.stringify(answer))
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => server.close().closeAllConnections())

  // The cast is safe: the server listens on a port, not on a path.
  const API_URL = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  const launched = launch(program, [], { ...options, env: { API_URL, ...options.env } })
  return {
    ...launched,
    requests,
    /** Waits until the program has made this request so many times. */
    asks: (request: string, times: number = 1) =>
      expect
        .poll(() => requests.filter((made) => made === request).length, { timeout: 30_000, message: request })
        .toBeGreaterThanOrEqual(times),
    /** `runMain` exits with 130 after a signal, and with 1 if a deadline was missed. */
    stops: async (code: number = 130) => {
      launched.child.kill("SIGTERM")
      expect(await launched.exited, launched.output()).toEqual({ code, signal: null })
    }
  }
}
