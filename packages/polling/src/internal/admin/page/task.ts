// The view of one name, or of one key: how it stands, its runs, and its keys.
import * as Effect from "effect/Effect"
import * as addresses from "../../telemetry/addresses.ts"
import { PROCESS_ENDED, type Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { hasKeys, displayStateOf } from "../../telemetry/displayState.ts"
import { shortenForLink } from "../longKeys.ts"
import { type Key, encodeParameter } from "../fields.ts"
import { toRefusal } from "../refusal.ts"
import { commandButtons, takesCommands, confirmationPage, runAgainButton, RUN_BUTTONS_EXPLAINED } from "./commands.ts"
import { failingKeyOf, runsOf } from "./failures.ts"
import type { Content } from "./document.ts"
import { keyQuery, keysSection } from "./keys.ts"
import { errorBlock, label, labelText, type Markup, markup, type Part, uncutLabel } from "./markup.ts"
import { badge, cell, keyLink, lastRun, nextRun, muted, runsChart, table } from "./widgets.ts"
import type { PageContext } from "./query.ts"
import { problemBoxes } from "./problems.ts"
import { count, timeElement, relativeAndExactTime, formatDuration } from "./format.ts"

const TRIGGERS: Record<Run["trigger"], string> = {
  schedule: "its schedule",
  retry: "a retry",
  request: "a request",
  push: "a push",
  stop: "the shutdown"
}

const CUT_SHORT = "A stop cut this run short, so it is neither a success nor a failure."

const dueText = (late: number): string =>
  Math.abs(late) < 1000
    ? "at its start"
    : `${formatDuration(Math.abs(late))} ${late > 0 ? "before" : "after"} its start`

const fact = (term: string, value: Part): Markup => markup`<div><dt>${term}</dt><dd>${value}</dd></div>`

const facts = (context: PageContext, details: Details): Markup => {
  const { failures, key, owner, runs, schedule, size = 0 } = details
  return markup`<dl>${[
    fact("Schedule", schedule),
    size > 1 && !hasKeys(details) && fact("Tasks with this name", count(size)),
    fact("Last run", lastRun(context, details)),
    fact("Next run", nextRun(context, details)),
    fact("Runs", markup`${count(runs)} <small>${failures === 0 ? "none" : count(failures)} failed</small>`),
    key === undefined && fact("Recent runs", runsChart(details)),
    owner !== undefined && !hasKeys(details) && fact("Replica", label(owner))
  ]}</dl>`
}

const runsSection = (context: PageContext, details: Details): Markup => {
  const runs = runsOf(details)
  const keyed = hasKeys(details)
  const heading = keyed ? "Recent failures" : details.key === undefined ? "Runs" : "Last run and last failure"
  const replicas = runs.some((run) => run.replica !== undefined)
  const headings = ["Outcome", keyed && "Key", "Started", "Took", "Due", "Caused by", replicas && "Replica"]
  const rows = runs.map((run) => {
    const { duration, error, key, madeUp, outcome, replica, scheduledAt, startedAt, trigger } = run
    const again = madeUp ? muted("A later run made up for it") : runAgainButton(context, details, scheduledAt, key)
    const reason = outcome === "stopped" ? CUT_SHORT : [error !== undefined && errorBlock(error), again]
    const why = markup`<tr class="why"><td colspan="${headings.filter(Boolean).length}"><div class="reason">${reason}</div></td></tr>`
    return markup`<tbody data-id="${encodeParameter([key && shortenForLink(key), startedAt])}"><tr><th scope="row">${badge(outcome)}</th>${[
      keyed && cell("Key", key !== undefined && keyLink(details.name, key)),
      cell("Started", relativeAndExactTime(startedAt, context.now)),
      cell("Took", error === PROCESS_ENDED ? muted("Not known") : formatDuration(duration)),
      cell("Due", markup`${dueText(startedAt - scheduledAt)} <small>${timeElement(scheduledAt)}</small>`),
      cell("Caused by", TRIGGERS[trigger]),
      replicas && cell("Replica", replica !== undefined && label(replica))
    ]}</tr>${outcome !== "success" && why}</tbody>`
  })
  const offered =
    takesCommands(context, details) && runs.some(({ madeUp, outcome }) => outcome === "failure" && !madeUp)
  return markup`<section><h2>${heading}</h2>${
    runs.length === 0 ? markup`<p>${muted("None is recorded.")}</p>` : table(heading, headings, rows)
  }${offered && markup`<p>${RUN_BUTTONS_EXPLAINED}</p>`}</section>`
}

const detailsPage = Effect.fnUntraced(function* (context: PageContext, details: Details, keys: Part) {
  const { key, name } = details
  const wrong = problemBoxes(context, details, yield* failingKeyOf(details))
  const main = markup`<div class="top"><h1>${uncutLabel(key ?? name)}</h1>${badge(displayStateOf(details))}${commandButtons(context, details)}</div>
<div>${wrong}</div>${facts(context, details)}${keys}${runsSection(context, details)}`
  return { title: key === undefined ? labelText(name) : `${labelText(key)} · ${labelText(name)}`, main }
})

/** For a key that the name does not have: the keys that contain what was typed. */
const similarKeysPage = Effect.fnUntraced(function* (context: PageContext, name: string, key: Key, missing: string) {
  const query = { name, search: String(key) }
  const { details, keys, more } = yield* addresses.overview(name, keyQuery(query))
  const hasGone = details.recent.some((run) => run.key === key)
  const title = hasGone ? "This key has gone" : "No key is exactly that"
  const main = markup`<h1>${title}</h1><p>${missing} ${hasGone ? "It has left the list." : "If it had one, that has gone."}</p>
${hasKeys(details) && keysSection({ ...context, query }, details, keys, more)}`
  return { title, main, status: keys.length === 0 ? 404 : 200 }
})

export const taskView = Effect.fnUntraced(function* (
  context: PageContext,
  name: string
): Effect.fn.Return<Content, addresses.AddressError> {
  const { ask, key } = context.query
  if (key !== undefined) {
    return yield* addresses.inspect(name, key).pipe(
      Effect.flatMap((details) => detailsPage(context, details, undefined)),
      Effect.catchTag("UnknownTask", (error) => similarKeysPage(context, name, key, toRefusal(error).message))
    )
  }
  const { details, keys, more } = yield* addresses.overview(name, keyQuery(context.query))
  if (ask !== undefined && context.maySteer && hasKeys(details)) return confirmationPage(context, details, ask)
  return yield* detailsPage(context, details, hasKeys(details) && keysSection(context, details, keys, more))
})
