// A page of a name's keys, and the ways to find one of them.
import type { Details, Filter, KeyQuery } from "../../telemetry/registry.ts"
import { standingOf } from "../../telemetry/standing.ts"
import { abridge } from "../abridged.ts"
import { FLAGS, pack } from "../fields.ts"
import { commands } from "./commands.ts"
import { label, type Markup, markup, type Part } from "./markup.ts"
import { badge, cell, keyLink, lastRun, nextRun, none, pager, table } from "./parts.ts"
import { linkTo, type Place, type View } from "./place.ts"
import { trouble } from "./trouble.ts"
import { count } from "./words.ts"

const PAGE = 50

export const keyQuery = ({ failing, paused, search, skip, unhealthy }: Place): KeyQuery => ({
  unhealthy,
  failing,
  paused,
  search,
  skip,
  limit: PAGE
})

const row = (view: View, details: Details, owners: boolean, columns: number): Markup => {
  const { key = "", name, owner, schedule } = details
  const wrong = trouble(view, details)
  return markup`<tbody data-id="${pack(abridge(key))}"><tr><th scope="row">${keyLink(name, key)} <small>${schedule}</small></th>${[
    cell("State", badge(standingOf(details))),
    cell("Last run", lastRun(view, details)),
    cell("Next run", nextRun(view, details)),
    owners && cell("Replica", owner === undefined ? none("None") : label(owner)),
    view.steers && markup`<td>${commands(view, details)}</td>`
  ]}</tr>${wrong && markup`<tr class="why"><td colspan="${columns}">${wrong}</td></tr>`}</tbody>`
}

const tabs = ({ place }: View, { failing = 0, name, pausedKeys = 0, size = 0, unhealthy = 0 }: Details): Markup => {
  const tab = (text: string, keys: number, filter: Filter): Part => {
    const current = !place.search && FLAGS.every((flag) => !place[flag] === !filter[flag])
    return markup`<a href="${linkTo({ name, ...filter })}" aria-current="${String(current)}">${text} ${count(keys)}</a> `
  }
  return markup`<nav class="tabs" aria-label="Which keys">${[
    tab("All", size, {}),
    tab("Failing", failing, { failing: true }),
    tab("Unhealthy", unhealthy, { unhealthy: true }),
    (pausedKeys > 0 || place.paused) && tab("Paused", pausedKeys, { paused: true })
  ]}</nav>`
}

const nothing = (place: Place): string => {
  if (place.skip) return "There are no more."
  const flags = FLAGS.filter((flag) => place[flag])
  return place.search || flags.length === 0 ? "There are none." : `No key is ${flags.join(" and ")}.`
}

export const keysSection = (view: View, details: Details, keys: ReadonlyArray<Details>, more: boolean): Markup => {
  const { place } = view
  const owners = keys.some(({ owner }) => owner !== undefined)
  const headings = ["Key", "State", "Last run", "Next run", owners && "Replica", view.steers && "Commands"]
  const rows = keys.map((key) => row(view, key, owners, headings.filter(Boolean).length))
  return markup`<section><div class="top"><h2>Keys</h2>${tabs(view, details)}
<form role="search"><input type="hidden" name="name64" value="${pack(abridge(details.name))}">
<label>Find key <input data-id="key" name="key" required autocomplete="off" autocapitalize="off" spellcheck="false"></label>
<button data-id="go">Find</button></form></div>
<div>${!!place.search && markup`<p>Keys that contain <b>${label(place.search)}</b>, in any letter case:</p>`}</div>
${keys.length === 0 ? markup`<p>${none(nothing(place))}</p>` : table("Keys", headings, rows)}
${pager(place, PAGE, more)}
</section>`
}
