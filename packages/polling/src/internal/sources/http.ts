// A URL as a source.
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { HttpClient } from "effect/http/HttpClient"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import type * as Schema from "effect/Schema"
import { SourceError } from "../../PollingError.ts"
import { interruptOnStop } from "../../TaskChecker.ts"
import { requireInterval } from "../options/interval.ts"
import { holdOff, remembered } from "../value/sourceState.ts"
import { decodeText } from "./charset.ts"
import { type ContentOptions, contentReader, orDefect } from "./content.ts"
import { readBody, send } from "./exchange.ts"
import type { Format } from "./formats.ts"
import { askedDelay, charset, httpDate, mediaType } from "./headers.ts"
import { type Limits, readLimits } from "./limits.ts"
import type { Problem } from "./problem.ts"
import { publicUrl, readTarget, type Target } from "./request.ts"
import { conditional, confirms, type Validators, validatorsOf } from "./validators.ts"

export interface HttpOptions extends ContentOptions {
  readonly timeout?: Duration.Input | undefined
  readonly maxServerDelay?: Duration.Input | undefined
}

interface State<A> {
  good?: { readonly value: A; readonly validators: Validators }
  /** A 304 need not repeat the headers of the response that it stands for. */
  pollInterval?: string | undefined
}

/** Many servers call everything text/html, so the type alone does not make a body a page. */
const isUnwantedPage = ({ headers, request }: HttpClientResponse, bytes: Uint8Array): boolean => {
  if (request.headers["accept"]?.includes("html")) return false
  const page = mediaType(headers)?.includes("html") ? /^\s*</ : /^\s*<(!doctype html|html[\s>])/i
  return page.test(new TextDecoder().decode(bytes.subarray(0, 1024)))
}

const readText = Effect.fnUntraced(function* (response: HttpClientResponse, limits: Limits) {
  const bytes = yield* readBody(response, limits)
  if (!isUnwantedPage(response, bytes)) return yield* Effect.fromResult(decodeText(bytes, charset(response.headers)))
  const description = "the server sent an HTML page, such as an error or login page, in place of the content."
  return yield* Effect.fail<Problem>({ reason: "ContentType", description })
})

const obeyPace = Effect.fnUntraced(function* (response: HttpClientResponse, state: State<unknown>, cap: number) {
  const { headers, status } = response
  state.pollInterval = headers["x-poll-interval"] ?? (status === 304 ? state.pollInterval : undefined)
  // A date counts from the server's own, so that a difference between the two clocks does not.
  const now = httpDate(headers["date"]) || (yield* Clock.currentTimeMillis)
  yield* holdOff(Math.min(cap, askedDelay(headers["retry-after"], state.pollInterval, now)))
})

export const httpSource =
  (format: Format) =>
  <S extends Schema.Constraint>(
    target: Target,
    schema: S,
    options: HttpOptions = {}
  ): Effect.Effect<S["Type"], SourceError, HttpClient | S["DecodingServices"]> =>
    orDefect(() => {
      const request = readTarget(target, format.accept)
      const limits = readLimits(options)
      const timeout = Duration.millis(requireInterval("timeout", options.timeout ?? "10 seconds"))
      const cap = requireInterval("maxServerDelay", options.maxServerDelay ?? "1 hour")
      const readContent = contentReader(format, schema, limits, options)
      const recall = remembered((): State<S["Type"]> => ({}))

      const load = Effect.gen(function* () {
        const state = yield* recall
        const { good } = state
        const ask = (sent: typeof request) => Effect.tap(send(sent), (response) => obeyPace(response, state, cap))

        const first = good === undefined ? request : conditional(request, good.validators)
        let response = yield* ask(first)
        if (response.status === 304 && good !== undefined && first !== request) {
          if (confirms(response, good.validators)) {
            state.good = { value: good.value, validators: validatorsOf(response, good.validators) }
            return good.value
          }
          response = yield* ask(request)
        }

        const { headers, status } = response
        if (status < 200 || status > 299 || (status === 206 && !("range" in request.headers))) {
          return yield* Effect.fail<Problem>({
            reason: "Status",
            description: `the server answered ${status}.`,
            status
          })
        }
        const value = yield* readText(response, limits).pipe(
          Effect.flatMap(readContent),
          Effect.mapError((problem): Problem => ({ ...problem, status, contentType: mediaType(headers) }))
        )
        // Only now: with the validators of a bad body, the next 304 would pass for a good load.
        state.good = { value, validators: validatorsOf(response) }
        return value
      })

      const late: Problem = {
        reason: "Timeout",
        description: `there was no whole answer within ${Duration.format(timeout)}. If that is usual, raise timeout.`
      }
      return Effect.scoped(load).pipe(
        Effect.timeoutOrElse({ duration: timeout, orElse: () => Effect.fail(late) }),
        Effect.mapError((problem) => new SourceError({ ...problem, source: publicUrl(request.url) })),
        interruptOnStop
      )
    })
