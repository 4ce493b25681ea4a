// The view of one name, or of one key: how it stands, its runs, and its keys.
import * as Effect from "effect/Effect"
import * as addresses from "../../telemetry/addresses.ts"
import { PROCESS_ENDED, type Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { hasKeys, standingOf } from "../../telemetry/standing.ts"
import { abridge } from "../abridged.ts"
import { type Key, pack } from "../fields.ts"
import { toRefusal } from "../refusal.ts"
import { commands, obeys, question, runAgain, TWO_BUTTONS } from "./commands.ts"
import { culpritOf, runsOf } from "./failures.ts"
import type { Content } from "./frame.ts"
import { keyQuery, keysSection } from "./keys.ts"
import { errorBlock, label, labelText, type Markup, markup, type Part, wholeLabel } from "./markup.ts"
import { badge, cell, keyLink, lastRun, nextRun, none, strip, table } from "./parts.ts"
import type { View } from "./place.ts"
import { trouble } from "./trouble.ts"
import { count, instant, moment, span } from "./words.ts"

const TRIGGERS: Record<Run["trigger"], string> = {
  schedule: "its schedule",
  retry: "a retry",
  request: "a request",
  push: "a push",
  stop: "the shutdown"
}

const CUT_SHORT = "A stop cut this run short, so it is neither a success nor a failure."

const due = (late: number): string =>
  Math.abs(late) < 1000 ? "at its start" : `${span(Math.abs(late))} ${late > 0 ? "before" : "after"} its start`

const fact = (term: string, value: Part): Markup => markup`<div><dt>${term}</dt><dd>${value}</dd></div>`

const facts = (view: View, details: Details): Markup => {
  const { failures, key, owner, runs, schedule, size = 0 } = details
  return markup`<dl>${[
    fact("Schedule", schedule),
    size > 1 && !hasKeys(details) && fact("Tasks with this name", count(size)),
    fact("Last run", lastRun(view, details)),
    fact("Next run", nextRun(view, details)),
    fact("Runs", markup`${count(runs)} <small>${failures === 0 ? "none" : count(failures)} failed</small>`),
    key === undefined && fact("Recent runs", strip(details)),
    owner !== undefined && !hasKeys(details) && fact("Replica", label(owner))
  ]}</dl>`
}

const runsSection = (view: View, details: Details): Markup => {
  const runs = runsOf(details)
  const keyed = hasKeys(details)
  const heading = keyed ? "Recent failures" : details.key === undefined ? "Runs" : "Last run and last failure"
  const replicas = runs.some((run) => run.replica !== undefined)
  const headings = ["Outcome", keyed && "Key", "Started", "Took", "Due", "Caused by", replicas && "Replica"]
  const rows = runs.map((run) => {
    const { duration, error, key, madeUp, outcome, replica, scheduledAt, startedAt, trigger } = run
    const again = madeUp ? none("A later run made up for it") : runAgain(view, details, scheduledAt, key)
    const reason = outcome === "stopped" ? CUT_SHORT : [error !== undefined && errorBlock(error), again]
    const why = markup`<tr class="why"><td colspan="${headings.filter(Boolean).length}"><div class="reason">${reason}</div></td></tr>`
    return markup`<tbody data-id="${pack([key && abridge(key), startedAt])}"><tr><th scope="row">${badge(outcome)}</th>${[
      keyed && cell("Key", key !== undefined && keyLink(details.name, key)),
      cell("Started", moment(startedAt, view.now)),
      cell("Took", error === PROCESS_ENDED ? none("Not known") : span(duration)),
      cell("Due", markup`${due(startedAt - scheduledAt)} <small>${instant(scheduledAt)}</small>`),
      cell("Caused by", TRIGGERS[trigger]),
      replicas && cell("Replica", replica !== undefined && label(replica))
    ]}</tr>${outcome !== "success" && why}</tbody>`
  })
  const offered = obeys(view, details) && runs.some(({ madeUp, outcome }) => outcome === "failure" && !madeUp)
  return markup`<section><h2>${heading}</h2>${
    runs.length === 0 ? markup`<p>${none("None is recorded.")}</p>` : table(heading, headings, rows)
  }${offered && markup`<p>${TWO_BUTTONS}</p>`}</section>`
}

const whole = Effect.fnUntraced(function* (view: View, details: Details, keys: Part) {
  const { key, name } = details
  const wrong = trouble(view, details, yield* culpritOf(details))
  const main = markup`<div class="top"><h1>${wholeLabel(key ?? name)}</h1>${badge(standingOf(details))}${commands(view, details)}</div>
<div>${wrong}</div>${facts(view, details)}${keys}${runsSection(view, details)}`
  return { title: key === undefined ? labelText(name) : `${labelText(key)} · ${labelText(name)}`, main }
})

/** For a key that the name does not have: the keys that contain what was typed. */
const keysLike = Effect.fnUntraced(function* (view: View, name: string, key: Key, missing: string) {
  const place = { name, search: String(key) }
  const { details, keys, more } = yield* addresses.overview(name, keyQuery(place))
  const hasGone = details.recent.some((run) => run.key === key)
  const title = hasGone ? "This key has gone" : "No key is exactly that"
  const main = markup`<h1>${title}</h1><p>${missing} ${hasGone ? "It has left the list." : "If it had one, that has gone."}</p>
${hasKeys(details) && keysSection({ ...view, place }, details, keys, more)}`
  return { title, main, status: keys.length === 0 ? 404 : 200 }
})

export const taskView = Effect.fnUntraced(function* (
  view: View,
  name: string
): Effect.fn.Return<Content, addresses.AddressError> {
  const { ask, key } = view.place
  if (key !== undefined) {
    return yield* addresses.inspect(name, key).pipe(
      Effect.flatMap((details) => whole(view, details, undefined)),
      Effect.catchTag("UnknownTask", (error) => keysLike(view, name, key, toRefusal(error).message))
    )
  }
  const { details, keys, more } = yield* addresses.overview(name, keyQuery(view.place))
  if (ask !== undefined && view.steers && hasKeys(details)) return question(view, details, ask)
  return yield* whole(view, details, hasKeys(details) && keysSection(view, details, keys, more))
})
