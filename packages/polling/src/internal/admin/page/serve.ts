// The page's two routes: the views, and the forms that they post.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as Response from "effect/http/HttpServerResponse"
import { inspect } from "../../telemetry/addresses.ts"
import { formToken, refuseCrossSite } from "../crossSite.ts"
import { bodyOf, queryOf, reading, readText } from "../fields.ts"
import { carryOut, type Order } from "../order.ts"
import { patiently } from "../patience.ts"
import { type Refusal, toRefusal } from "../refusal.ts"
import { whatItDid } from "./commands.ts"
import { frame } from "./frame.ts"
import { listView } from "./list.ts"
import { markup } from "./markup.ts"
import { icon } from "./parts.ts"
import { linkAfter, type Place, readDone, readPlace, unpackOrder } from "./place.ts"
import { taskView } from "./task.ts"

const contentType = "text/html; charset=utf-8"

const TITLES: Record<Refusal["status"], string> = {
  400: "Bad request",
  403: "Not allowed",
  404: "Not found",
  409: "This task takes no commands",
  413: "Too large",
  503: "The cluster's database cannot be reached"
}

export const refusalAsPage = ({ message, status }: Refusal, place: Place = {}): Response.HttpServerResponse => {
  const title = TITLES[status]
  const main = markup`<h1>${icon("failure")}${title}</h1><p id="polling-refusal">${message}</p>
<p><a href="?">See all tasks</a></p>`
  return Response.text(frame({ title, main }, { place }), { status, contentType })
}

export const getPage = Effect.fnUntraced(function* (request: HttpServerRequest, steers: boolean) {
  const now = yield* Clock.currentTimeMillis
  const params = queryOf(request)
  const place = yield* readPlace(params)
  const done = yield* reading(() => readDone(params, now))
  const { headers, token } = steers ? formToken(request) : {}
  const view = { place, now, steers, token }
  const notice = steers && done && whatItDid(done)
  return yield* Effect.match(place.name === undefined ? listView(view) : patiently(taskView(view, place.name)), {
    onSuccess: (content) =>
      Response.text(frame(content, { place, now, notice }), { status: content.status, contentType, headers }),
    onFailure: (error) => refusalAsPage(toRefusal(error), place)
  })
})

/** A press of Run again on a page from `shownAt` is a second one if that rerun waits, or has been made since. */
const isRepeat = Effect.fnUntraced(function* ({ key, name, scheduledAt }: Order, shownAt: number) {
  if (scheduledAt === undefined) return false
  const { lastRun, recent, reruns } = yield* patiently(inspect(name, key))
  if (reruns?.next.includes(scheduledAt)) return true
  return [lastRun, ...recent].some(
    (run) =>
      run?.trigger === "request" &&
      run.scheduledAt === scheduledAt &&
      (run.outcome === "success" ? run.startedAt >= shownAt : run.startedAt > shownAt)
  )
})

export const postForm = Effect.fnUntraced(function* (request: HttpServerRequest) {
  const form = new URLSearchParams(yield* bodyOf(request))
  yield* refuseCrossSite(request, form.get("token") ?? undefined)
  const place = yield* readPlace(queryOf(request))
  const order = yield* reading(() => unpackOrder("order", readText(form, "order")))
  const added = !(yield* isRepeat(order, Number(form.get("shown") ?? NaN)))
  if (added) yield* carryOut(order)
  return Response.redirect(linkAfter(place, { ...order, added }, yield* Clock.currentTimeMillis), { status: 303 })
})
