// The list of tasks, with those in trouble first.
import * as Effect from "effect/Effect"
import * as addresses from "../../telemetry/addresses.ts"
import { pack } from "../fields.ts"
import { patiently } from "../patience.ts"
import { databaseProblem } from "../refusal.ts"
import { commands } from "./commands.ts"
import type { Content } from "./frame.ts"
import { errorBlock, label, type Markup, markup } from "./markup.ts"
import { badge, cell, icon, lastRun, nextRun, pager, strip, table } from "./parts.ts"
import { linkTo, type View } from "./place.ts"
import { hasKeys, inTrouble, judge, type Judged, type Standing, STANDINGS } from "./standing.ts"
import { trouble } from "./trouble.ts"
import { count, counted } from "./words.ts"

const PAGE = 200

/** Those that are well keep their order, so that a row does not move as its task runs or is paused. */
const rank = (judged: Judged): number => (inTrouble(judged) ? STANDINGS.indexOf(judged.standing) : STANDINGS.length)

const row = (view: View, judged: Judged): Markup => {
  const { details, standing } = judged
  const { name, schedule, size = 0 } = details
  const wrong = trouble(view, judged)
  return markup`<tbody data-id="${pack(name)}"><tr>
<th scope="row"><a href="${linkTo({ name })}">${label(name)}</a>
<small>${schedule}${hasKeys(details) && ` · ${counted(size, "key")}`}</small></th>
${cell("State", badge(standing))}${cell("Recent runs", strip(details))}
${cell("Last run", lastRun(view, details))}${cell("Next run", nextRun(view, details))}
${view.steers && markup`<td>${commands(view, details)}</td>`}
</tr>${wrong && markup`<tr class="why"><td colspan="${view.steers ? 6 : 5}">${wrong}</td></tr>`}</tbody>`
}

/** Whether anything is wrong. `all` has the worst first. */
const verdict = (all: ReadonlyArray<Judged>, isWhole: boolean): readonly [Standing, string] => {
  if (!isWhole) return ["unhealthy", "The cluster's database cannot be read"]
  if (all[0] === undefined) return ["stopped", "There are no tasks"]
  const wrong = all.filter(inTrouble).length
  const paused = all.filter(({ standing }) => standing === "paused").length
  if (wrong > 0) {
    return [all[0].standing, `${count(wrong)} of ${counted(all.length, "task")} need${wrong > 1 ? "" : "s"} attention`]
  }
  if (paused > 0)
    return ["paused", `Nothing is wrong, but ${counted(paused, "task")} ${paused > 1 ? "are" : "is"} paused`]
  return ["healthy", all.length === 1 ? "The task is healthy" : `All ${count(all.length)} tasks are healthy`]
}

export const listView = Effect.fnUntraced(function* (view: View): Effect.fn.Return<Content> {
  const { failed, tasks } = yield* addresses.namesWithin(patiently)
  const all = (yield* Effect.forEach(tasks, judge, { concurrency: 4 })).toSorted((a, b) => rank(a) - rank(b))
  const { skip = 0 } = view.place
  const [standing, title] = verdict(all, failed === undefined)
  const headings = ["Task", "State", "Recent runs", "Last run", "Next run", view.steers && "Commands"]
  const rows = all.slice(skip, skip + PAGE).map((judged) => row(view, judged))
  const unread =
    failed &&
    markup`<div class="trouble bad"><div><p>This is only what this process knows. The service may have other tasks, and
they may be in trouble.</p>${errorBlock(databaseProblem(failed))}</div></div>`
  const empty = !failed && markup`<p>A task is listed here once it has a <code>name</code>, and until it stops.</p>`
  const main = markup`<h1>${icon(standing)}${title}</h1><div>${unread}</div>
${all.length === 0 ? empty : table("Tasks", headings, rows)}
${pager(skip > 0 && linkTo({}), skip + PAGE < all.length && linkTo({ skip: skip + PAGE }))}`
  return { title, main }
})
