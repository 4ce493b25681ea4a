// The routes, and the one gate in front of them all.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as Response from "effect/http/HttpServerResponse"
import { InvalidOption } from "../../PollingError.ts"
import { requireOptions } from "../options/require.ts"
import { show } from "../options/show.ts"
import { unknownOptions } from "../options/unknown.ts"
import { CurrentRegistry } from "../telemetry/registry.ts"
import { type Reply, getTask, getTasks, postCommand, postForget, refusalAsJson } from "./api.ts"
import { VERBS } from "./commandRequest.ts"
import { contentSecurityPolicy } from "./page/document.ts"
import { getPage, postForm, refusalAsPage } from "./page/serve.ts"
import { Refusal, toRefusal } from "./refusal.ts"

interface Options<E, R> {
  readonly access: "read" | "steer" | ((request: HttpServerRequest) => Effect.Effect<string, E, R>)
  readonly path?: string | undefined
}

const check = <E, R>(options: Options<E, R>): void => {
  requireOptions("options", options, '{ access: "read" }')
  const { access, path = "/" } = options
  if (access !== "read" && access !== "steer" && typeof access !== "function") {
    const expected = '"read", "steer", or a function from a request to an Effect of "none", "read" or "steer"'
    throw new InvalidOption({ option: "access", value: access, expected })
  }
  if (typeof path !== "string" || !/^\/[^?#*\s]*$/.test(path)) {
    throw new InvalidOption({ option: "path", value: path, expected: 'a path such as "/polling"' })
  }
}

/** Only the two words let anyone in. */
const accessOf = Effect.fnUntraced(function* <E, R>({ access }: Options<E, R>, request: HttpServerRequest) {
  if (typeof access === "string") return access
  const asked = access(request)
  const answer = Effect.isEffect(asked) ? yield* asked : undefined
  if (answer === "none" || answer === "read" || answer === "steer") return answer
  const given = Effect.isEffect(asked) ? show(answer) : "no Effect"
  yield* Effect.logError(`PollingAdmin's access gave ${given}. Give an Effect of "none", "read" or "steer".`)
  return "none"
})

export const addRoutes = Effect.fnUntraced(function* <E, R>(router: HttpRouter.HttpRouter, options: Options<E, R>) {
  check(options)
  const warning = unknownOptions("PollingAdmin.layer", options, ["access", "path"])
  if (warning !== undefined) yield* Effect.logWarning(warning)

  const headers = {
    "cache-control": "no-store",
    "content-security-policy": yield* contentSecurityPolicy,
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff"
  }
  // A request brings the server's services, which lack what was provided to this layer alone.
  const own = yield* Effect.context<never>()
  const registry = Context.pick(CurrentRegistry)(own)
  const withOwn = (context: Context.Context<never>) => Context.mergeAll(own, context, registry)

  const route = (
    method: "GET" | "POST",
    path: string,
    refuse: (refusal: Refusal) => Response.HttpServerResponse,
    answer: (request: HttpServerRequest, steers: boolean) => Reply
  ) => {
    const handler = Effect.gen(function* () {
      const request = yield* HttpServerRequest
      const access = yield* accessOf(options, request)
      if (access === "none" || (access === "read" && method === "POST")) {
        const message = access === "none" ? "You have no access." : "You may read, but not give commands."
        return refuse(new Refusal({ status: 403, message }))
      }
      return yield* answer(request, access === "steer").pipe(
        Effect.catch((error) => Effect.succeed(refuse(toRefusal(error)))),
        Effect.updateContext(withOwn)
      )
    })
    const base = (options.path ?? "/polling").replace(/\/+$/, "")
    return HttpRouter.route(method, `/${(base + path).slice(1)}`, Effect.map(handler, Response.setHeaders(headers)))
  }

  yield* router.addAll([
    route("GET", "", refusalAsPage, getPage),
    route("POST", "", refusalAsPage, postForm),
    route("GET", "/api/tasks", refusalAsJson, getTasks),
    route("GET", "/api/task", refusalAsJson, getTask),
    route("POST", "/api/forget", refusalAsJson, postForget),
    ...VERBS.map((verb) => route("POST", `/api/${verb}`, refusalAsJson, (request) => postCommand(verb, request)))
  ])
})
