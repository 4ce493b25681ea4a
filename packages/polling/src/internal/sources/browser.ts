// A browser has a cache of its own, and asks another origin for leave before it sends most headers.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { Fetch } from "effect/http/FetchHttpClient"

/** A page or a worker. */
export const inBrowser = (): boolean => typeof isSecureContext === "boolean" && typeof location === "object"

/**
 * Sets the cache mode of the `fetch` that this fiber is about to make, unless the user has set one. No header can do
 * that without a preflight. Run it inside the client, and under something that restores the fiber's context.
 *
 * Providing `RequestInit` or `Fetch` around the client would hide the ones that its layer was built with, such as
 * `credentials: "include"`. Inside the client, the layer's own can be seen and kept.
 */
export const setCacheMode = (cache: RequestCache): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const inner = fiber.getRef(Fetch)
    const fetch: typeof inner = (url, init) => inner(url, { cache, ...init })
    fiber.setContext(Context.add(fiber.context, Fetch, fetch))
    return Effect.void
  })
