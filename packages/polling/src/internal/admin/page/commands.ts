// The buttons, the page that confirms a command for many keys, and the notice that follows a command.
import type { Details } from "../../telemetry/registry.ts"
import { hasEnded, hasKeys } from "../../telemetry/displayState.ts"
import { shortenForLink } from "../longKeys.ts"
import { encodeParameter } from "../fields.ts"
import type { CommandRequest, Verb } from "../commandRequest.ts"
import type { Content } from "./document.ts"
import { label, labelText, type Markup, markup, type Part } from "./markup.ts"
import { type SentCommand, linkTo, encodeCommandRequest, type PageContext } from "./query.ts"
import { count, countWithNoun, timeElement, formatUtc } from "./format.ts"

const hidden = (name: string, value: string | number | undefined): Part =>
  value !== undefined && markup`<input type="hidden" name="${name}" value="${value}">`

/** Pause and the Resume that replaces it have the same `slot`, so the script keeps the focus on that button. */
const button = (
  text: string,
  { key, name, scheduledAt }: CommandRequest,
  slot: string,
  shown: string = text
): Markup => {
  const whom = [name, key, scheduledAt === undefined ? undefined : formatUtc(scheduledAt)].filter(
    (part) => part !== undefined
  )
  const like = encodeParameter([slot, shortenForLink(name), key && shortenForLink(key)])
  return markup`<button class="${slot}" data-id="${like}${scheduledAt}" data-like="${like}" aria-label="${text}: ${whom
    .map(labelText)
    .join(", ")}">${shown}</button>`
}

const form = ({ now, query, token }: PageContext, order: CommandRequest, content: Markup): Markup =>
  markup`<form method="post" action="${linkTo(query)}">${hidden("order", encodeCommandRequest(order))}${hidden("token", token)}${
    order.scheduledAt !== undefined && hidden("shown", now)
  }${content}</form>`

export const takesCommands = (context: PageContext, details: Details): boolean =>
  context.maySteer && !hasEnded(details) && !details.gone

const FOR_ONE: Record<Verb, string> = { run: "Run now", pause: "Pause", resume: "Resume" }
const FOR_ALL: Record<Verb, string> = { run: "Run all", pause: "Pause all", resume: "Resume all" }

/** A command for more keys than this asks first. */
const MANY_KEYS = 100

/** Resume all also drops the pauses that were given one by one, and nothing brings those back. */
const asksFirst = ({ paused, pausedKeys = 0, size = 0 }: Details, verb: Verb): boolean =>
  size > MANY_KEYS || (verb === "resume" && !paused && pausedKeys > 1)

export const commandButtons = (context: PageContext, details: Details): Part => {
  if (!takesCommands(context, details)) return undefined
  const { key, name, paused, pausedKeys = 0 } = details
  const all = hasKeys(details)
  const command = (verb: Verb, slot: string = verb): Markup => {
    const [order, text] = [{ verb, name, key }, (all ? FOR_ALL : FOR_ONE)[verb]]
    if (!all || !asksFirst(details, verb)) return form(context, order, button(text, order, slot))
    return markup`<form>${hidden("name64", encodeParameter(shortenForLink(name)))}${hidden("ask", verb)}${button(text, order, slot, `${text}…`)}</form>`
  }
  const some = !paused && pausedKeys > 0 && context.query.name !== undefined
  return markup`<div class="commands">${command("run")}${command(paused ? "resume" : "pause", "pause")}${
    some && command("resume")
  }</div>`
}

/** The page that asks before a command for all the keys of a name. */
export const confirmationPage = (
  context: PageContext,
  { name, paused, pausedKeys = 0, size = 0 }: Details,
  verb: Verb
): Content => {
  const keys = countWithNoun(size, "key")
  const some = `${count(pausedKeys)} of the ${keys} ${pausedKeys === 1 ? "is" : "are"} paused.`
  const effect = {
    run: `Each of the ${keys} is asked to run at once, even if it is paused.`,
    pause: `None of the ${keys} runs by its schedule until it is resumed.${
      pausedKeys > 0 ? ` ${some} Resume all will later end those pauses too.` : ""
    }`,
    resume: paused
      ? `All ${keys} are paused. This resumes each, also any that was paused by itself.`
      : `${some} This drops ${countWithNoun(pausedKeys, "single pause")}, and keeps no list of the keys.`
  }[verb]
  const order = { verb, name }
  const back = linkTo({ name })
  const yes = form({ ...context, query: { name } }, order, button(FOR_ALL[verb], order, "yes"))
  const main = markup`<h1><span>${FOR_ALL[verb]} keys of ${label(name)}?</span></h1><p>${effect}</p>
<div class="commands question">${yes}<a href="${back}">Cancel</a></div>`
  return { title: `${FOR_ALL[verb]} keys of ${labelText(name)}?`, main }
}

/** While its rerun waits the button keeps its place and the focus, and a press adds nothing. */
export const runAgainButton = (
  context: PageContext,
  details: Details,
  scheduledAt: number,
  key = details.key
): Part => {
  const order = { verb: "run", name: details.name, key, scheduledAt } as const
  const waits = key === details.key && details.reruns?.next.includes(scheduledAt)
  return (
    takesCommands(context, details) &&
    form(context, order, button("Run again", order, "again", waits ? "Rerun asked" : undefined))
  )
}

export const RUN_BUTTONS_EXPLAINED: Markup = markup`<small><b>Run again</b> does a run over, for the time at which it was due.
<b>Run now</b> makes a new run for the present, and makes up for no earlier one.</small>`

export const commandNotice = ({ added, key, name, scheduledAt, verb }: SentCommand): Markup => {
  const whom = markup`<b>${label(name)}</b>${key !== undefined && markup` with the key <b>${label(key)}</b>`}`
  if (verb === "pause") return markup`Paused ${whom}. A run in flight will finish.`
  if (verb === "resume") return markup`Resumed ${whom}.`
  if (scheduledAt === undefined) return markup`Asked ${whom} to run now.`
  if (!added)
    return markup`${whom} had been asked to run again for ${timeElement(scheduledAt)} already, so nothing was added.`
  return markup`Asked ${whom} to run again for ${timeElement(scheduledAt)}.`
}
