// The requests of one load, up to the last byte of the body.
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Latch from "effect/Latch"
import { hidesCut, readBody } from "./body.ts"
import { inBrowser } from "./browser.ts"
import { REDIRECT_LOOP } from "./clientError.ts"
import { type Answer, send, type SendOptions } from "./exchange.ts"
import type { Format } from "./formats.ts"
import { mediaType } from "./headers.ts"
import type { Limits } from "./limits.ts"
import type { Problem } from "./problem.ts"
import { withDefault } from "./request.ts"
import {
  conditional,
  isSameContent,
  isUnmatched,
  judge,
  unlessChanged,
  type Validators,
  validatorsOf
} from "./validators.ts"

export interface Resource extends Pick<Format, "accept" | "showsCut"> {
  readonly request: HttpClientRequest
  readonly limits: Limits
  readonly timeout: Duration.Duration
}

/** What earlier loads have shown of the server and of the client. */
export interface Habits {
  /** The server has compressed a body in a way that would hide a cut. */
  hidesCuts?: boolean
  /** The server matches its tag only without the coding that it adds. */
  bareTag?: boolean
  /** How many more loads send no validators, because the client takes a 304 for a failure, or seems to. */
  plainLoads?: number
  /** How many 304s in a row the client has kept for too long. */
  slow304s?: number
}

/** A client that only seems to retry a 304 is tried again after 2 loads, then 4, and so on up to this many. */
const MOST_PLAIN_LOADS = 128

export interface Download {
  /** Those to send next time, if the content proves good. */
  readonly validators: Validators | undefined
  /** Unset if the content is unchanged. */
  readonly body?: { readonly answer: Answer; readonly bytes: Uint8Array<ArrayBuffer> }
}

const UNPROVEN: Problem = {
  reason: "Transport",
  description:
    "its body is compressed and has no stated length, so fetch cannot tell whether it is whole. " +
    "Have the server send Content-Length, or use NodeHttpClient.layerUndici."
}

const isGood = ({ request, status }: HttpClientResponse): boolean =>
  status >= 200 && status <= 299 && status !== 202 && (status !== 206 || "range" in request.headers)

const badStatus = ({ headers: { location }, status, url }: HttpClientResponse): Problem => {
  let why = status === 202 ? ", so the content is not ready" : ""
  if (status >= 300 && status < 400 && location) {
    why = URL.canParse(location, url) ? `, and ${REDIRECT_LOOP}` : ", and redirects to an invalid URL"
  }
  return { reason: "Status", description: `the server answered ${status}${why}.`, status }
}

export const ofBody =
  ({ headers, status }: HttpClientResponse) =>
  (problem: Problem): Problem => ({ ...problem, status, contentType: mediaType(headers) })

export const download = Effect.fnUntraced(function* (
  { accept, limits, request, showsCut, timeout }: Resource,
  known: Validators | undefined,
  habits: Habits,
  heard: SendOptions["heard"]
) {
  const ask = (asking: HttpClientRequest, options?: Partial<SendOptions>) => {
    // A request other than a GET cannot be sent a second time, so it asks for no compression from the start.
    const uncompressed = !showsCut && !inBrowser() && (habits.hidesCuts ?? request.method !== "GET")
    const coded = withDefault(asking, "accept-encoding", uncompressed ? "identity" : undefined)
    return send(coded, { defaults: { accept }, amend: (prepared) => prepared, cache: "no-cache", heard, ...options })
  }
  const askAfresh = () => ask(request, { cache: "reload" })

  const askIfChanged = Effect.fnUntraced(function* (validators: Validators) {
    // A browser revalidates by itself, where these headers would need a preflight.
    if (inBrowser()) return yield* ask(request)
    const [arrived, arrivedAgain] = [Latch.makeUnsafe(), Latch.makeUnsafe()]
    const asked = ask(conditional(request, validators, habits.bareTag === true), {
      // Left to itself `fetch` adds "no-cache", to which some servers never answer 304.
      defaults: { accept, "cache-control": "max-age=0" },
      amend: (prepared) => unlessChanged(prepared, validators),
      on304: (event) => {
        if (event === "retried") habits.plainLoads = Infinity
        // Under two retries, only the second 304 shows the outer one.
        else if (!arrived.openUnsafe()) arrivedAgain.openUnsafe()
      }
    })
    // A client that keeps a 304 for this long may be waiting to try again, until after the timeout.
    const patience = Effect.timeoutOption(arrivedAgain.await, Math.min(1000, Duration.toMillis(timeout) / 4))
    const answer = yield* Effect.raceFirst(asked, Effect.andThen(arrived.await, Effect.as(patience, undefined)))
    if (answer !== undefined) {
      if (answer.response.status === 304) habits.slow304s = 0
      return answer
    }
    habits.slow304s = (habits.slow304s ?? 0) + 1
    habits.plainLoads ||= Math.min(2 ** habits.slow304s, MOST_PLAIN_LOADS)
    return yield* askAfresh()
  })

  let answer: Answer
  let validators: Validators | undefined
  if (known === undefined) answer = yield* ask(request)
  else if (known.credit === 0 || habits.plainLoads) {
    if (habits.plainLoads) habits.plainLoads--
    answer = yield* askAfresh()
  } else {
    answer = yield* askIfChanged(known)
    if (isUnmatched(answer, known)) habits.bareTag = !habits.bareTag
    const notModified = answer.response.status === 304
    // A browser shows a 304 as the response that it has stored.
    if (notModified || (inBrowser() && isGood(answer.response) && isSameContent(answer, known))) {
      const now = yield* Clock.currentTimeMillis
      const verdict = judge(answer, known, now)
      if (verdict === "believed") {
        validators = { ...known, credit: known.credit - 1 }
        if (notModified) return { validators } satisfies Download
      } else {
        answer = yield* askAfresh()
        // Where the server tells no time, only our own wait shows that the second is over.
        const settled = verdict === "doubted" && isSameContent(answer, known) && validatorsOf(answer, now)
        if (settled) validators = { ...settled, fresh: false }
      }
    }
  }

  const unproven = (strictly: boolean): boolean =>
    !showsCut && isGood(answer.response) && hidesCut(answer.response, strictly)
  if (request.method === "GET" && habits.hidesCuts !== true && unproven(true)) {
    habits.hidesCuts = true
    answer = yield* askAfresh()
    validators = undefined
  }

  const { response } = answer
  if (!isGood(response)) return yield* Effect.fail(badStatus(response))
  if (unproven(false)) return yield* Effect.fail<Problem>({ ...UNPROVEN, status: response.status })
  const bytes = yield* Effect.mapError(readBody(response, limits), ofBody(response))
  // On a POST they would be preconditions.
  validators ??= request.method === "GET" ? validatorsOf(answer, yield* Clock.currentTimeMillis) : undefined
  return { validators, body: { answer, bytes } } satisfies Download
}, Effect.scoped)
