/**
 * A page and a JSON API for operators, on Effect's `HttpRouter`: what has run, why it failed, and the commands of
 * `PollingRegistry` to mend it. The page needs no build step, loads nothing from elsewhere, and works without JavaScript.
 */
import type * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import type * as Layer from "effect/Layer"
import { addRoutes } from "./internal/admin/routes.ts"

/**
 * What a request may do. `"read"` shows names, keys and the texts of errors. `"steer"` adds the commands.
 */
export type Access = "none" | "read" | "steer"

/**
 * The options of {@link layer}.
 */
export interface Options<E = never, R = never> {
  /**
   * The same for everyone who can reach the port, or decided for each request. Too little access is a 403.
   *
   * A function that fails lets nobody in, and its error is the route's. So it can fail with an `HttpServerResponse`,
   * such as a 401 that has the browser ask for a password, or a redirect to a login.
   */
  readonly access: "read" | "steer" | ((request: HttpServerRequest) => Effect.Effect<Access, E, R>)
  /** The default is `"/polling"`. Links are relative, so a proxy may serve it under any other path. */
  readonly path?: string | undefined
}

/**
 * Adds the page at `path`, and the API under `path/api`. They show every named task of this process, and with
 * `ClusterPolling.layerSql` those of the whole service.
 *
 * A command that a browser sends from another site is a 403, and a body of more than 64 KiB is a 413.
 *
 * @example
 * ```ts no-run
 * import { NodeHttpServer, NodeRuntime } from "@effect/platform-node"
 * import { Layer } from "effect"
 * import * as PollingAdmin from "effect-polling/PollingAdmin"
 * import { HttpRouter } from "effect/http"
 * import { createServer } from "node:http"
 *
 * HttpRouter.serve(PollingAdmin.layer({ access: "read" })).pipe(
 *   Layer.provide(NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 3000 })),
 *   Layer.launch,
 *   NodeRuntime.runMain
 * )
 * ```
 */
export const layer = <E = never, R = never>(
  options: Options<E, R>
): Layer.Layer<
  never,
  never,
  | HttpRouter.HttpRouter
  | HttpRouter.Request.From<"Requires", Exclude<R, HttpRouter.Provided>>
  | HttpRouter.Request.From<"Error", E>
> => HttpRouter.use((router) => addRoutes(router, options))
