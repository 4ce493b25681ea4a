// A page of a name's keys, and the ways to find one of them.
import type { Details, Filter, KeyQuery } from "../../telemetry/registry.ts"
import { displayStateOf } from "../../telemetry/displayState.ts"
import { shortenForLink } from "../longKeys.ts"
import { FLAGS, encodeParameter } from "../fields.ts"
import { commandButtons } from "./commands.ts"
import { label, type Markup, markup, type Part } from "./markup.ts"
import { badge, cell, keyLink, lastRun, nextRun, muted, pager, table } from "./widgets.ts"
import { linkTo, type PageQuery, type PageContext } from "./query.ts"
import { problemBoxes } from "./problems.ts"
import { count } from "./format.ts"

const PAGE = 50

export const keyQuery = ({ failing, paused, search, skip, unhealthy }: PageQuery): KeyQuery => ({
  unhealthy,
  failing,
  paused,
  search,
  skip,
  limit: PAGE
})

const row = (context: PageContext, details: Details, owners: boolean, columns: number): Markup => {
  const { key = "", name, owner, schedule } = details
  const wrong = problemBoxes(context, details)
  return markup`<tbody data-id="${encodeParameter(shortenForLink(key))}"><tr><th scope="row">${keyLink(name, key)} <small>${schedule}</small></th>${[
    cell("State", badge(displayStateOf(details))),
    cell("Last run", lastRun(context, details)),
    cell("Next run", nextRun(context, details)),
    owners && cell("Replica", owner === undefined ? muted("None") : label(owner)),
    context.maySteer && markup`<td>${commandButtons(context, details)}</td>`
  ]}</tr>${wrong && markup`<tr class="why"><td colspan="${columns}">${wrong}</td></tr>`}</tbody>`
}

const tabs = (
  { query }: PageContext,
  { failing = 0, name, pausedKeys = 0, size = 0, unhealthy = 0 }: Details
): Markup => {
  const tab = (text: string, keys: number, filter: Filter): Part => {
    const current = !query.search && FLAGS.every((flag) => !query[flag] === !filter[flag])
    return markup`<a href="${linkTo({ name, ...filter })}" aria-current="${String(current)}">${text} ${count(keys)}</a> `
  }
  return markup`<nav class="tabs" aria-label="Which keys">${[
    tab("All", size, {}),
    tab("Failing", failing, { failing: true }),
    tab("Unhealthy", unhealthy, { unhealthy: true }),
    (pausedKeys > 0 || query.paused) && tab("Paused", pausedKeys, { paused: true })
  ]}</nav>`
}

const emptyListText = (query: PageQuery): string => {
  if (query.skip) return "There are no more."
  const flags = FLAGS.filter((flag) => query[flag])
  return query.search || flags.length === 0 ? "There are none." : `No key is ${flags.join(" and ")}.`
}

export const keysSection = (
  context: PageContext,
  details: Details,
  keys: ReadonlyArray<Details>,
  more: boolean
): Markup => {
  const { query } = context
  const owners = keys.some(({ owner }) => owner !== undefined)
  const headings = ["Key", "State", "Last run", "Next run", owners && "Replica", context.maySteer && "Commands"]
  const rows = keys.map((key) => row(context, key, owners, headings.filter(Boolean).length))
  return markup`<section><div class="top"><h2>Keys</h2>${tabs(context, details)}
<form role="search"><input type="hidden" name="name64" value="${encodeParameter(shortenForLink(details.name))}">
<label>Find key <input data-id="key" name="key" required autocomplete="off" autocapitalize="off" spellcheck="false"></label>
<button data-id="go">Find</button></form></div>
<div>${!!query.search && markup`<p>Keys that contain <b>${label(query.search)}</b>, in any letter case:</p>`}</div>
${keys.length === 0 ? markup`<p>${muted(emptyListText(query))}</p>` : table("Keys", headings, rows)}
${pager(query, PAGE, more)}
</section>`
}
