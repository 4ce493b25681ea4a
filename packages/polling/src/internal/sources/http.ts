// A URL as a source.
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { HttpClient } from "effect/http/HttpClient"
import { SourceError } from "../../PollingError.ts"
import { interruptOnStop } from "../task/checker.ts"
import { requireInterval } from "../options/interval.ts"
import { remembered } from "../value/sourceState.ts"
import { gunzip, isGzip, isUnwantedPage } from "./body.ts"
import { type Content, type ContentOptions, orDefect } from "./content.ts"
import { type Download, download, type Habits, ofBody } from "./download.ts"
import { charset } from "./headers.ts"
import { type Limits, readLimits } from "./limits.ts"
import { type ServerDelay, serverDelays } from "./serverDelay.ts"
import type { Problem } from "./problem.ts"
import { publicUrl, readTarget, type Target } from "./request.ts"
import type { Validators } from "./validators.ts"

export interface HttpOptions extends ContentOptions {
  readonly timeout?: Duration.Input | undefined
  readonly maxServerDelay?: Duration.Input | undefined
}

interface State<A> extends Habits {
  good?: { readonly value: A; readonly validators: Validators | undefined }
}

const PAGE: Problem = {
  reason: "ContentType",
  description: "the server sent an HTML page, such as an error or login page, in place of the content."
}

const valueOf = <A, R>(
  { answer, bytes }: NonNullable<Download["body"]>,
  content: Content<A, R>,
  limits: Limits
): Effect.Effect<A, Problem, R> =>
  // A text that is stored compressed often comes with no word of it.
  (content.isText && isGzip(bytes) ? gunzip(bytes, limits) : Effect.succeed(bytes)).pipe(
    Effect.flatMap((plain) =>
      isUnwantedPage(answer, plain) ? Effect.fail(PAGE) : content.read(plain, charset(answer.response.headers))
    ),
    Effect.mapError(ofBody(answer.response))
  )

export const httpSource = <A, R>(
  target: Target,
  makeContent: (limits: Limits) => Content<A, R>,
  options: HttpOptions = {}
): Effect.Effect<A, SourceError, HttpClient | R> =>
  orDefect(() => {
    const limits = readLimits(options)
    const content = makeContent(limits)
    const request = readTarget(target)
    const source = publicUrl(request.url)
    const timeout = Duration.millis(requireInterval("timeout", options.timeout ?? "10 seconds"))
    const resource = { request, limits, timeout, accept: content.accept, showsCut: content.showsCut }
    const begin = serverDelays(source, requireInterval("maxServerDelay", options.maxServerDelay ?? "1 hour"))
    const recall = remembered((): State<A> => ({}))
    const late: Problem = {
      reason: "Timeout",
      description: `there was no whole answer within ${Duration.format(timeout)}. If that is usual, raise timeout.`
    }

    const load = Effect.fnUntraced(function* ({ heard }: ServerDelay) {
      const state = yield* recall
      const { good } = state
      const { body, validators }: Download = yield* Effect.timeoutOrElse(
        download(resource, good?.validators, state, heard),
        { duration: timeout, orElse: () => Effect.fail(late) }
      )
      // The cast is safe: content is unchanged only against the validators of a good load.
      const value = body === undefined ? (good?.value as A) : yield* valueOf(body, content, limits)
      // Only now: with the validators of a bad body, the next 304 would pass for a good load.
      state.good = { value, validators }
      return value
    })

    return Effect.flatMap(begin, (delay) =>
      Effect.mapError(load(delay), (problem) => {
        const wait = delay.failed()
        return new SourceError({ ...problem, source, ...(wait !== undefined && { retryAfter: Duration.millis(wait) }) })
      })
    ).pipe(interruptOnStop)
  })
