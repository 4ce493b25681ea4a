// The buttons, and what each says that it did.
import { hasEnded } from "../../telemetry/addresses.ts"
import type { Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { pack } from "../fields.ts"
import type { Order } from "../order.ts"
import { label, labelText, type Markup, markup, type Part } from "./markup.ts"
import { linkTo, packOrder, type View } from "./place.ts"
import { hasKeys } from "./standing.ts"
import { instant, utc } from "./words.ts"

/** `slot` is the same for Pause and for the Resume that takes its place, so that the focus stays. */
const button = ({ place, token }: View, text: string, order: Order, slot: string = order.verb): Markup => {
  const { key, name, scheduledAt } = order
  const whom = [name, key, scheduledAt === undefined ? undefined : utc(scheduledAt)].filter(
    (part) => part !== undefined
  )
  return markup`<form method="post" action="${linkTo(place)}">
<input type="hidden" name="order" value="${packOrder(order)}">
${token !== undefined && markup`<input type="hidden" name="token" value="${token}">`}
<button data-id="${pack([slot, name, key, scheduledAt])}" aria-label="${text}: ${whom.map(labelText).join(", ")}">${text}</button>
</form>`
}

const obeys = (view: View, details: Details): boolean => view.steers && !hasEnded(details)

export const commands = (view: View, details: Details): Part => {
  if (!obeys(view, details)) return undefined
  const { key, name, paused } = details
  const all = hasKeys(details)
  const pause = button(view, all ? "Pause all" : "Pause", { verb: "pause", name, key })
  const resume = (slot: string) => button(view, all ? "Resume all" : "Resume", { verb: "resume", name, key }, slot)
  // Some of its keys may be paused, though not all.
  const some = all && !paused && view.place.name !== undefined
  return markup`<div class="commands">
${button(view, all ? "Run all" : "Run now", { verb: "run", name, key })}
${paused ? resume("pause") : pause}${some && resume("resume")}
</div>`
}

export const runAgain = (view: View, details: Details, { key = details.key, scheduledAt, startedAt }: Run): Part =>
  obeys(view, details) &&
  button(view, "Run again", { verb: "run", name: details.name, key, scheduledAt }, `again ${startedAt}`)

export const whatItDid = ({ key, name, scheduledAt, verb }: Order): Markup => {
  const whom = markup`<b>${label(name)}</b>${key !== undefined && markup` with the key <b>${label(key)}</b>`}`
  if (verb === "pause") return markup`Paused ${whom}. A run in flight will finish.`
  if (verb === "resume") return markup`Resumed ${whom}.`
  if (scheduledAt === undefined) return markup`Asked ${whom} to run now.`
  return markup`Asked ${whom} to run again for ${instant(scheduledAt)}.`
}
