// The page's two routes: the views, and the forms that they post.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as Response from "effect/http/HttpServerResponse"
import { inspect } from "../../telemetry/addresses.ts"
import { formToken, refuseCrossSite } from "../crossSite.ts"
import { bodyOf, queryOf, tryReading, readText } from "../fields.ts"
import { sendCommand, type CommandRequest } from "../commandRequest.ts"
import { withDatabaseTimeout } from "../databaseTimeout.ts"
import { type Refusal, toRefusal } from "../refusal.ts"
import { commandNotice } from "./commands.ts"
import { renderDocument } from "./document.ts"
import { listView } from "./list.ts"
import { markup } from "./markup.ts"
import { icon } from "./widgets.ts"
import { linkAfter, type PageQuery, readSentCommand, readPageQuery, decodeCommandRequest } from "./query.ts"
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

export const refusalAsPage = ({ message, status }: Refusal, query: PageQuery = {}): Response.HttpServerResponse => {
  const title = TITLES[status]
  const main = markup`<h1>${icon("failure")}${title}</h1><p id="polling-refusal">${message}</p>
<p><a href="?">See all tasks</a></p>`
  return Response.text(renderDocument({ title, main }, { query }), { status, contentType })
}

export const getPage = Effect.fnUntraced(function* (request: HttpServerRequest, maySteer: boolean) {
  const now = yield* Clock.currentTimeMillis
  const params = queryOf(request)
  const query = yield* readPageQuery(params)
  const done = yield* tryReading(() => readSentCommand(params, now))
  const { headers, token } = maySteer ? formToken(request) : {}
  const context = { query, now, maySteer, token }
  const notice = maySteer && done && commandNotice(done)
  return yield* Effect.match(
    query.name === undefined ? listView(context) : withDatabaseTimeout(taskView(context, query.name)),
    {
      onSuccess: (content) =>
        Response.text(renderDocument(content, { query, now, notice }), {
          status: content.status,
          contentType,
          headers
        }),
      onFailure: (error) => refusalAsPage(toRefusal(error), query)
    }
  )
})

/** Run again was pressed on a page rendered at `shownAt`. The press is a repeat if that rerun waits, or has run since. */
const isRepeat = Effect.fnUntraced(function* ({ key, name, scheduledAt }: CommandRequest, shownAt: number) {
  if (scheduledAt === undefined) return false
  const { lastRun, recent, reruns } = yield* withDatabaseTimeout(inspect(name, key))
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
  const query = yield* readPageQuery(queryOf(request))
  const order = yield* tryReading(() => decodeCommandRequest("order", readText(form, "order")))
  const added = !(yield* isRepeat(order, Number(form.get("shown") ?? NaN)))
  if (added) yield* sendCommand(order)
  return Response.redirect(linkAfter(query, { ...order, added }, yield* Clock.currentTimeMillis), { status: 303 })
})
