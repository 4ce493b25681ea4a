// A page of a name's keys, and the way to one of them.
import type { Overview } from "../../telemetry/addresses.ts"
import type { Details, KeyQuery } from "../../telemetry/registry.ts"
import { pack } from "../fields.ts"
import { commands } from "./commands.ts"
import { label, type Markup, markup } from "./markup.ts"
import { badge, cell, keyLink, lastRun, nextRun, none, pager, table } from "./parts.ts"
import { linkTo, type Place, type View } from "./place.ts"
import { judgeOne } from "./standing.ts"
import { trouble } from "./trouble.ts"
import { count } from "./words.ts"

const PAGE = 50

export const keyQuery = ({ after, unhealthy = false }: Place): KeyQuery => ({ after, unhealthy, limit: PAGE })

const row = (view: View, details: Details, owners: boolean, columns: number): Markup => {
  const { key = "", name, owner, schedule } = details
  const judged = judgeOne(details)
  const wrong = trouble(view, judged)
  return markup`<tbody data-id="${pack(key)}"><tr><th scope="row">${keyLink(name, key)} <small>${schedule}</small></th>${[
    cell("State", badge(judged.standing)),
    cell("Last run", lastRun(view, details)),
    cell("Next run", nextRun(view, details)),
    owners && cell("Replica", owner === undefined ? none("None") : label(owner)),
    view.steers && markup`<td>${commands(view, details)}</td>`
  ]}</tr>${wrong && markup`<tr class="why"><td colspan="${columns}">${wrong}</td></tr>`}</tbody>`
}

export const keysSection = (view: View, { details, keys }: Overview): Markup => {
  const { name, size = 0, unhealthy: ill = 0 } = details
  const { after, unhealthy = false } = view.place
  const last = (unhealthy ? ill : size + ill) > PAGE ? keys[PAGE - 1]?.key : undefined
  const owners = keys.some(({ owner }) => owner !== undefined)
  const headings = ["Key", "State", "Last run", "Next run", owners && "Replica", view.steers && "Commands"]
  const rows = keys.map((key) => row(view, key, owners, headings.filter(Boolean).length))
  const tab = (only: boolean, text: string) =>
    markup`<a href="${linkTo({ name, unhealthy: only })}" aria-current="${String(only === unhealthy)}">${text}</a>`
  const nothing = after !== undefined ? "There are no more." : unhealthy ? "No key is unhealthy." : "There are none."
  return markup`<section><div class="top"><h2>Keys</h2>
<nav class="tabs" aria-label="Which keys">${tab(false, `All ${count(size)}`)}${tab(true, `Unhealthy ${count(ill)}`)}</nav>
<form role="search"><input type="hidden" name="name64" value="${pack(name)}">
<label>Go to key <input data-id="key" name="key" required autocomplete="off" autocapitalize="off" spellcheck="false"></label>
<button data-id="go">Go</button></form></div>
${keys.length === 0 ? markup`<p>${none(nothing)}</p>` : table("Keys", headings, rows)}
${pager(after !== undefined && linkTo({ name, unhealthy }), last !== undefined && linkTo({ name, unhealthy, after: last }))}
</section>`
}
