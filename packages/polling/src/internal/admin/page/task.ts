// The view of one name, or of one key: how it stands, its runs, and its keys.
import * as Effect from "effect/Effect"
import * as addresses from "../../telemetry/addresses.ts"
import type { Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { pack } from "../fields.ts"
import { commands, runAgain } from "./commands.ts"
import type { Content } from "./frame.ts"
import { keyQuery, keysSection } from "./keys.ts"
import { errorBlock, label, labelText, type Markup, markup, type Part } from "./markup.ts"
import { badge, cell, keyLink, lastRun, nextRun, none, strip, table } from "./parts.ts"
import type { View } from "./place.ts"
import { hasKeys, judge, mends } from "./standing.ts"
import { trouble } from "./trouble.ts"
import { count, instant, moment, span } from "./words.ts"

const TRIGGERS: Record<Run["trigger"], string> = {
  schedule: "its schedule",
  retry: "a retry",
  request: "a request",
  push: "a push",
  stop: "the shutdown"
}

const due = (late: number): string =>
  Math.abs(late) < 1000 ? "at its start" : `${span(Math.abs(late))} ${late > 0 ? "before" : "after"} its start`

const fact = (term: string, value: Part): Markup => markup`<div><dt>${term}</dt><dd>${value}</dd></div>`

const facts = (view: View, details: Details): Markup => {
  const { failures, key, owner, runs, schedule } = details
  return markup`<dl>${[
    fact("Schedule", schedule),
    fact("Last run", lastRun(view, details)),
    fact("Next run", nextRun(view, details)),
    fact("Runs", markup`${count(runs)} <small>${failures === 0 ? "none" : count(failures)} failed</small>`),
    key === undefined && fact("Recent runs", strip(details)),
    owner !== undefined && !hasKeys(details) && fact("Replica", label(owner))
  ]}</dl>`
}

/** Newest first. The last failure is among them, however many runs have followed it. */
const runsOf = (details: Details): Array<Run> => {
  const { lastFailure, lastRun, recent } = details
  const runs = recent.length > 0 || hasKeys(details) || lastRun === undefined ? recent : [lastRun]
  return lastFailure === undefined || runs.some((run) => run.outcome === "failure") ? runs : [...runs, lastFailure]
}

const runsSection = (view: View, details: Details): Markup => {
  const runs = runsOf(details)
  const keyed = hasKeys(details)
  const heading = keyed ? "Recent failures" : details.key === undefined ? "Runs" : "Last run and last failure"
  const replicas = runs.some((run) => run.replica !== undefined)
  const headings = ["Outcome", keyed && "Key", "Started", "Took", "Due", "Caused by", replicas && "Replica"]
  const rows = runs.map((run) => {
    const { duration, error, key, outcome, replica, scheduledAt, startedAt, trigger } = run
    const mended = runs.some((other) => mends(other, run))
    const again = mended ? none("A later run made up for it") : runAgain(view, details, run)
    const why = markup`<tr class="why"><td colspan="${headings.filter(Boolean).length}"><div class="reason">${
      error !== undefined && errorBlock(error)
    }${again}</div></td></tr>`
    return markup`<tbody data-id="${pack([key, startedAt])}"><tr><th scope="row">${badge(outcome)}</th>${[
      keyed && cell("Key", key !== undefined && keyLink(details.name, key)),
      cell("Started", moment(startedAt, view.now)),
      cell("Took", span(duration)),
      cell("Due", markup`${due(startedAt - scheduledAt)} <small>${instant(scheduledAt)}</small>`),
      cell("Caused by", TRIGGERS[trigger]),
      replicas && cell("Replica", replica !== undefined && label(replica))
    ]}</tr>${outcome === "failure" && why}</tbody>`
  })
  return markup`<section><h2>${heading}</h2>${
    runs.length === 0 ? markup`<p>${none("None is recorded.")}</p>` : table(heading, headings, rows)
  }</section>`
}

export const taskView = Effect.fnUntraced(function* (
  view: View,
  name: string
): Effect.fn.Return<Content, addresses.AddressError> {
  const { place } = view
  const { details, keys } =
    place.key === undefined
      ? yield* addresses.overview(name, keyQuery(place))
      : { details: yield* addresses.inspect(name, place.key), keys: [] }
  const judged = yield* judge(details)
  const { key } = details
  const main = markup`<div class="top"><h1>${label(key ?? name)}</h1>${badge(judged.standing)}${commands(view, details)}</div>
<div>${trouble(view, judged)}</div>${facts(view, details)}
${hasKeys(details) && keysSection(view, { details, keys })}${runsSection(view, details)}`
  return { title: key === undefined ? labelText(name) : `${labelText(key)} · ${labelText(name)}`, main }
})
