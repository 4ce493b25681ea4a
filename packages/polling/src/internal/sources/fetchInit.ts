// The settings of the `fetch` client. Those that its layer was built with can be seen only from inside the client, and
// providing others around it would hide them. Call these there, under something that restores the fiber's context.
import * as Context from "effect/Context"
import type { Fiber } from "effect/Fiber"
import { Fetch, RequestInit } from "effect/http/FetchHttpClient"
import * as Headers from "effect/http/Headers"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"

/** Headers that a source adds where the user has set none. */
export type Defaults = Readonly<Record<string, string>>

/** The headers of the user's `RequestInit` that a default in `request` would replace. */
export const displaced = (fiber: Fiber<unknown, unknown>, request: HttpClientRequest, defaults: Defaults): Defaults => {
  // The cast is safe: the `fetch` client reads these headers in the same way.
  const shared = Context.getOrUndefined(fiber.context, RequestInit)?.headers as Headers.Input | undefined
  return Object.fromEntries(
    Object.entries(Headers.fromInput(shared)).filter(
      ([name, value]) => name in defaults && request.headers[name] === defaults[name] && value !== defaults[name]
    )
  )
}

/** Changes the options of the `fetch` that this fiber is about to make. */
export const changeInit = (
  fiber: Fiber<unknown, unknown>,
  change: (init: globalThis.RequestInit | undefined) => globalThis.RequestInit
): void => {
  const inner = fiber.getRef(Fetch)
  const fetch: typeof inner = (url, init) => inner(url, change(init))
  fiber.setContext(Context.add(fiber.context, Fetch, fetch))
}

export const withHeaders =
  (headers: Defaults) =>
  (init: globalThis.RequestInit | undefined): globalThis.RequestInit => ({
    ...init,
    // The cast is safe: the `fetch` client gives its headers as a record.
    headers: { ...(init?.headers as Defaults | undefined), ...headers }
  })
