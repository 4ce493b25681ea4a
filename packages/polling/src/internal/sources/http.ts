// A URL as a source.
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { HttpClient } from "effect/http/HttpClient"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import { SourceError } from "../../PollingError.ts"
import { interruptOnStop } from "../task/checker.ts"
import { requireInterval } from "../options/interval.ts"
import { remembered } from "../value/sourceState.ts"
import { gunzip, hidesCut, isGzip, isUnwantedPage, readBody } from "./body.ts"
import { inBrowser } from "./browser.ts"
import { type Content, type ContentOptions, orDefect } from "./content.ts"
import { type Answer, send } from "./exchange.ts"
import { charset, mediaType } from "./headers.ts"
import { type Limits, readLimits } from "./limits.ts"
import { type ServerDelay, serverDelays } from "./serverDelay.ts"
import type { Problem } from "./problem.ts"
import { publicUrl, readTarget, type Target, withDefault } from "./request.ts"
import {
  conditional,
  isDoubtful,
  isSameContent,
  isSameRequest,
  unlessChanged,
  type Validators,
  validatorsOf
} from "./validators.ts"

export interface HttpOptions extends ContentOptions {
  readonly timeout?: Duration.Input | undefined
  readonly maxServerDelay?: Duration.Input | undefined
}

interface State<A> {
  good?: { readonly value: A; readonly validators: Validators }
  /** Set once the server has compressed a body in a way that would hide a cut. */
  uncompressed?: boolean
}

const UNPROVEN: Problem = {
  reason: "Transport",
  description:
    "its body is compressed and has no stated length, so fetch cannot tell whether it is whole. " +
    "Have the server send Content-Length, or use NodeHttpClient.layerUndici."
}

const PAGE: Problem = {
  reason: "ContentType",
  description: "the server sent an HTML page, such as an error or login page, in place of the content."
}

const isGood = ({ request, status }: HttpClientResponse): boolean =>
  status >= 200 && status <= 299 && (status !== 206 || "range" in request.headers)

const valueOf = <A, R>(
  response: HttpClientResponse,
  content: Content<A, R>,
  limits: Limits
): Effect.Effect<A, Problem, R> =>
  readBody(response, limits).pipe(
    // A text that is stored compressed often comes with no word of it.
    Effect.flatMap((bytes) => (content.isText && isGzip(bytes) ? gunzip(bytes, limits) : Effect.succeed(bytes))),
    Effect.flatMap((bytes) =>
      isUnwantedPage(response, bytes) ? Effect.fail(PAGE) : content.read(bytes, charset(response.headers))
    )
  )

const load = Effect.fnUntraced(function* <A, R>(
  request: HttpClientRequest,
  content: Content<A, R>,
  limits: Limits,
  state: State<A>,
  { heard }: ServerDelay
) {
  const ask = (validators: Validators | undefined, cache: RequestCache) => {
    // A request other than a GET cannot be sent a second time, so it asks for no compression from the start.
    const uncompressed = !content.showsCut && !inBrowser() && (state.uncompressed ?? request.method !== "GET")
    const plain = withDefault(request, "accept-encoding", uncompressed ? "identity" : undefined)
    // A browser revalidates by itself, where these headers would need a preflight.
    const asking = validators === undefined || inBrowser() ? plain : conditional(plain, validators)
    const amend = (prepared: HttpClientRequest): HttpClientRequest =>
      validators === undefined || asking === plain ? prepared : unlessChanged(prepared, validators)
    return send(asking, { amend, cache, heard })
  }

  const known = request.method === "GET" ? state.good : undefined
  let answer: Answer = yield* ask(known?.validators, "no-cache")
  const now = yield* Clock.currentTimeMillis
  let validators: Validators | undefined
  if (known !== undefined && (known.validators.etag ?? known.validators.lastModified) !== undefined) {
    const notModified = answer.response.status === 304
    const sameContent = isSameContent(answer, known.validators)
    // A browser shows a 304 as the response that it has stored.
    const revalidated = notModified || (inBrowser() && isGood(answer.response) && sameContent)
    const same = revalidated && sameContent && isSameRequest(answer, known.validators)
    if (same && !isDoubtful(answer, known.validators, now)) {
      if (notModified) return known.value
      validators = known.validators
    } else if (revalidated) {
      answer = yield* ask(undefined, "reload")
      // Where the server tells no time, only our own wait shows that the second is over.
      if (same && isSameContent(answer, known.validators)) validators = { ...validatorsOf(answer, now), fresh: false }
    }
  }

  const unproven = (strictly: boolean): boolean =>
    !content.showsCut && isGood(answer.response) && hidesCut(answer.response, strictly)
  if (request.method === "GET" && state.uncompressed !== true && unproven(true)) {
    state.uncompressed = true
    answer = yield* ask(undefined, "reload")
    validators = undefined
  }

  const { headers, status } = answer.response
  if (!isGood(answer.response)) {
    return yield* Effect.fail<Problem>({ reason: "Status", description: `the server answered ${status}.`, status })
  }
  if (unproven(false)) return yield* Effect.fail<Problem>({ ...UNPROVEN, status })
  const value = yield* Effect.mapError(valueOf(answer.response, content, limits), (problem): Problem => ({
    ...problem,
    status,
    contentType: mediaType(headers)
  }))
  // Only now: with the validators of a bad body, the next 304 would pass for a good load.
  state.good = { value, validators: validators ?? validatorsOf(answer, yield* Clock.currentTimeMillis) }
  return value
})

export const httpSource = <A, R>(
  target: Target,
  makeContent: (limits: Limits) => Content<A, R>,
  options: HttpOptions = {}
): Effect.Effect<A, SourceError, HttpClient | R> =>
  orDefect(() => {
    const limits = readLimits(options)
    const content = makeContent(limits)
    const request = readTarget(target, content.accept)
    const source = publicUrl(request.url)
    const timeout = Duration.millis(requireInterval("timeout", options.timeout ?? "10 seconds"))
    const begin = serverDelays(source, requireInterval("maxServerDelay", options.maxServerDelay ?? "1 hour"))
    const recall = remembered((): State<A> => ({}))
    const late: Problem = {
      reason: "Timeout",
      description: `there was no whole answer within ${Duration.format(timeout)}. If that is usual, raise timeout.`
    }

    return Effect.flatMap(begin, (delay) =>
      Effect.flatMap(recall, (state) => Effect.scoped(load(request, content, limits, state, delay))).pipe(
        Effect.timeoutOrElse({ duration: timeout, orElse: () => Effect.fail(late) }),
        Effect.mapError((problem) => {
          const wait = delay.failed()
          return new SourceError({
            ...problem,
            source,
            ...(wait !== undefined && { retryAfter: Duration.millis(wait) })
          })
        })
      )
    ).pipe(interruptOnStop)
  })
