// The list of tasks, with those in trouble first.
import * as Effect from "effect/Effect"
import * as addresses from "../../telemetry/addresses.ts"
import type { Details } from "../../telemetry/registry.ts"
import { hasKeys, type DisplayState, displayStateOf, DISPLAY_STATES } from "../../telemetry/displayState.ts"
import { shortenForLink } from "../longKeys.ts"
import { encodeParameter } from "../fields.ts"
import { withDatabaseTimeout } from "../databaseTimeout.ts"
import { databaseProblem } from "../refusal.ts"
import { commandButtons } from "./commands.ts"
import { failingKeyOf, needsAttention } from "./failures.ts"
import type { Content } from "./document.ts"
import { errorBlock, label, type Markup, markup, type Part } from "./markup.ts"
import { badge, cell, icon, lastRun, nextRun, pager, runsChart, table } from "./widgets.ts"
import { linkTo, type PageContext } from "./query.ts"
import { problemBoxes } from "./problems.ts"
import { count, countWithNoun } from "./format.ts"

const PAGE = 200

/** Tasks that need no attention keep their order, so that a row does not move as its task runs or is paused. */
const rank = (details: Details): number =>
  needsAttention(details) ? DISPLAY_STATES.indexOf(displayStateOf(details)) : DISPLAY_STATES.length

const keyCounts = ({ failing = 0, name, paused, pausedKeys = 0 }: Details): Part => [
  failing > 0 &&
    markup` <small><a href="${linkTo({ name, failing: true })}">${countWithNoun(failing, "key")} failing</a></small>`,
  pausedKeys > 0 &&
    !paused &&
    markup` <small><a href="${linkTo({ name, paused: true })}">${countWithNoun(pausedKeys, "key")} paused</a></small>`
]

const row = (context: PageContext, details: Details, failingKey: Details | undefined): Markup => {
  const { name, schedule, size } = details
  const wrong = problemBoxes(context, details, failingKey)
  const members = hasKeys(details)
    ? countWithNoun(size ?? 0, "key")
    : (size ?? 0) > 1 && countWithNoun(size ?? 0, "task")
  return markup`<tbody data-id="${encodeParameter(shortenForLink(name))}"><tr>
<th scope="row"><a href="${linkTo({ name })}">${label(name)}</a>
<small>${schedule}${members && ` · ${members}`}</small></th>
${cell("State", [badge(displayStateOf(details)), keyCounts(details)])}${cell("Recent runs", runsChart(details))}
${cell("Last run", lastRun(context, details))}${cell("Next run", nextRun(context, details))}
${context.maySteer && markup`<td>${commandButtons(context, details)}</td>`}
</tr>${wrong && markup`<tr class="why"><td colspan="${context.maySteer ? 6 : 5}">${wrong}</td></tr>`}</tbody>`
}

/** The state and the text of the heading. `all` is sorted with the worst first. */
const headline = (all: ReadonlyArray<Details>, isComplete: boolean): readonly [DisplayState, string] => {
  if (!isComplete) return ["unhealthy", "The cluster's database cannot be read"]
  if (all[0] === undefined) return ["stopped", "There are no tasks"]
  const wrong = all.filter(needsAttention).length
  const paused = all.filter((details) => details.paused).length
  const pausedKeys = all.reduce((sum, details) => sum + (details.pausedKeys ?? 0), 0)
  if (wrong > 0) {
    return [
      displayStateOf(all[0]),
      `${count(wrong)} of ${countWithNoun(all.length, "task")} need${wrong > 1 ? "" : "s"} attention`
    ]
  }
  if (paused > 0)
    return ["paused", `Nothing is wrong, but ${countWithNoun(paused, "task")} ${paused > 1 ? "are" : "is"} paused`]
  const healthy = all.length === 1 ? "The task is healthy" : `All ${count(all.length)} tasks are healthy`
  if (pausedKeys === 0) return ["healthy", healthy]
  return ["paused", `${healthy}, but ${countWithNoun(pausedKeys, "key")} ${pausedKeys > 1 ? "are" : "is"} paused`]
}

export const listView = Effect.fnUntraced(function* (context: PageContext): Effect.fn.Return<Content> {
  const { failed, tasks } = yield* addresses.namesReadWith(withDatabaseTimeout)
  const all = tasks.toSorted((a, b) => rank(a) - rank(b))
  const { skip = 0 } = context.query
  const [state, title] = headline(all, failed === undefined)
  const headings = ["Task", "State", "Recent runs", "Last run", "Next run", context.maySteer && "Commands"]
  const rows = yield* Effect.forEach(
    all.slice(skip, skip + PAGE),
    (details) => Effect.map(failingKeyOf(details), (failingKey) => row(context, details, failingKey)),
    { concurrency: 4 }
  )
  const unread =
    failed &&
    markup`<div class="trouble bad"><div><p>This is only what this process knows. The service may have other tasks, and
they may be in trouble.</p>${errorBlock(databaseProblem(failed))}</div></div>`
  const empty = !failed && markup`<p>A task is listed here once it has a <code>name</code>, and until it stops.</p>`
  const main = markup`<h1>${icon(state)}${title}</h1><div>${unread}</div>
${all.length === 0 ? empty : table("Tasks", headings, rows)}
${pager({ skip }, PAGE, skip + PAGE < all.length)}`
  return { title, main }
})
