// The page's two routes: the views, and the forms that they post.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as Response from "effect/http/HttpServerResponse"
import { formToken, refuseCrossSite } from "../crossSite.ts"
import { bodyOf, queryOf, reading, readText } from "../fields.ts"
import { carryOut } from "../order.ts"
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
  const { done, place } = yield* reading(() => ({ place: readPlace(params), done: readDone(params, now) }))
  const { headers, token } = steers ? formToken(request) : {}
  const view = { place, now, steers, token }
  const notice = steers && done && whatItDid(done)
  return yield* Effect.match(place.name === undefined ? listView(view) : patiently(taskView(view, place.name)), {
    onSuccess: (content) => Response.text(frame(content, { place, now, notice }), { contentType, headers }),
    // From a key that was mistyped, the way back leads to its name.
    onFailure: (error) => refusalAsPage(toRefusal(error), place)
  })
})

export const postForm = Effect.fnUntraced(function* (request: HttpServerRequest) {
  const form = new URLSearchParams(yield* bodyOf(request))
  yield* refuseCrossSite(request, form.get("token") ?? undefined)
  const place = yield* reading(() => readPlace(queryOf(request)))
  const order = yield* reading(() => unpackOrder("order", readText(form, "order")))
  yield* carryOut(order)
  return Response.redirect(linkAfter(place, order, yield* Clock.currentTimeMillis), { status: 303 })
})
