// What is wrong with a task, since when, why, and the button to do it again.
import { howToRestart } from "../../telemetry/addresses.ts"
import type { Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { hasEnded, hasKeys, isFailing, displayStateOf } from "../../telemetry/displayState.ts"
import { takesCommands, runAgainButton, RUN_BUTTONS_EXPLAINED } from "./commands.ts"
import { unresolvedFailure } from "./failures.ts"
import { errorBlock, type Markup, markup, type Part } from "./markup.ts"
import { keyLink, muted, toneOf } from "./widgets.ts"
import { linkTo, type PageContext } from "./query.ts"
import { count, timeElement, formatRelative } from "./format.ts"

const timeAndAge = ({ now }: PageContext, time: number): Markup =>
  markup`${timeElement(time)} <span class="phrase">(${formatRelative(time, now)}).</span>`

const box = (tone: string, content: Part, button?: Part): Markup =>
  markup`<div class="trouble ${tone}"><div>${content}</div>${button}</div>`

/** Of a task without keys, or of one key. */
const failingSinceText = (
  context: PageContext,
  { failingSince, lastSuccessAt, runningSince, stuck }: Details
): Markup => {
  if (stuck && runningSince !== undefined) return markup`The run began at ${timeAndAge(context, runningSince)}`
  const success =
    lastSuccessAt === undefined ? "No success so far." : markup`Last success: ${timeAndAge(context, lastSuccessAt)}`
  return markup`${failingSince !== undefined && markup`Failing since ${timeAndAge(context, failingSince)} `}${success}`
}

/** `unhealthyKeys` cuts keys at this length. A link made from a cut key would find nothing. */
const CUT_KEY = 120

const unhealthyKeys = ({ name, unhealthy = 0, unhealthyKeys: keys = [] }: Details): Part => {
  const links = keys.filter((key) => key.length < CUT_KEY).map((key) => markup`${keyLink(name, key)} · `)
  return unhealthy > 0 && markup`<p>${links}<a href="${linkTo({ name, unhealthy: true })}">All unhealthy keys</a></p>`
}

const healthProblem = (details: Details, failingKey: Details | undefined): Part => {
  if (details.unhealthy === 1 && failingKey?.key !== undefined && !failingKey.healthy) {
    return markup`<p><b>The key ${keyLink(details.name, failingKey.key)} is unhealthy. ${failingKey.problem}</b></p>`
  }
  return details.problem !== undefined && markup`<p><b>${details.problem}</b></p>${unhealthyKeys(details)}`
}

const failuresText = ({ consecutiveFailures: streak = 0, name, size = 1 }: Details, key: Details["key"]): Markup => {
  const whose = key === undefined ? size > 1 && " of one of its tasks" : markup` of the key ${keyLink(name, key)}`
  return streak > 1 ? markup`The last ${count(streak)} runs${whose} failed.` : markup`The last run${whose} failed.`
}

const errorOf = (failure: Run | undefined): Part => failure?.error !== undefined && errorBlock(failure.error)

const currentProblemBox = (context: PageContext, details: Details, failingKey: Details | undefined): Part => {
  const one = hasKeys(details) ? failingKey : details
  const fails = one !== undefined && isFailing(one)
  if (details.healthy && !fails) return undefined
  const what = fails && failuresText(one, failingKey?.key)
  const failure = fails ? unresolvedFailure(one) : undefined
  const content = markup`${healthProblem(details, failingKey)}
${one && markup`<p>${details.healthy ? markup`<b>${what}</b>` : what} ${failingSinceText(context, one)}</p>`}${errorOf(failure)}
${hasEnded(details) && markup`<p>No command can start it again. ${howToRestart(details.key)}</p>`}`
  return box(
    toneOf(displayStateOf(details)),
    content,
    one && failure && runAgainButton(context, one, failure.scheduledAt)
  )
}

const keysStreamBox = (context: PageContext, { failing, failingSince, keysError }: Details): Part =>
  keysError !== undefined &&
  box(
    "warn",
    markup`<p><b>The Stream of its keys fails, so it keeps the last list.</b> ${
      !failing && failingSince !== undefined && markup`Failing since ${timeAndAge(context, failingSince)}`
    }</p>${errorBlock(keysError)}`
  )

/** The task is no longer failing, but nobody has done the work of the run that failed. */
const notMadeUpBox = (context: PageContext, details: Details): Part => {
  const failure = hasKeys(details) || isFailing(details) ? undefined : unresolvedFailure(details)
  if (failure === undefined) return undefined
  const content = markup`<p>The run for ${timeElement(failure.scheduledAt)} failed, and has not been made up.</p>
${errorOf(failure)}${takesCommands(context, details) && RUN_BUTTONS_EXPLAINED}`
  return box("calm", content, runAgainButton(context, details, failure.scheduledAt))
}

const DAY = 86_400_000

/** The task's own page always shows missed matches. A list does for a day, or until the next success if that is later. */
const missedBox = (context: PageContext, details: Details): Part => {
  if (details.missed === undefined) return undefined
  const { key, lastFailure, lastRun, lastSuccessAt = -Infinity, recent } = details
  const { count: all, lastAt } = details.missed
  const isOwnPage = context.query.name !== undefined && (key === undefined || context.query.key !== undefined)
  const madeUp =
    !hasKeys(details) &&
    [lastRun, lastFailure, ...recent].some(
      (run) => run?.scheduledAt === lastAt && (run.outcome === "success" || run.madeUp)
    )
  if (!isOwnPage && (madeUp || (lastAt < context.now - DAY && lastSuccessAt > lastAt))) return undefined
  const who = hasKeys(details) ? "Its keys have" : "It has"
  const what = all === 1 ? `${who} missed 1 match, that of` : `${who} missed ${count(all)} matches. The latest was`
  // For a name with keys the button would run every key. A match whose retries were given up has a button already.
  const offersRerun = !hasKeys(details) && unresolvedFailure(details)?.scheduledAt !== lastAt
  const again = madeUp ? muted("A later run made up for it") : offersRerun && runAgainButton(context, details, lastAt)
  return box("calm", markup`<p>${what} ${timeAndAge(context, lastAt)}</p>`, again)
}

const rerunsBox = ({ reruns: asked }: Details): Part => {
  if (asked === undefined) return undefined
  const times = Array.from(new Set(asked.next), (time, index) => markup`${index > 0 && ", "}${timeElement(time)}`)
  const what = asked.count === 1 ? "1 rerun waits or runs" : `${count(asked.count)} reruns wait or run`
  return box("busy", markup`<p>${what}, for ${times}${asked.count > asked.next.length && " and more"}.</p>`)
}

const GONE = box("calm", markup`<p><b>This key has gone.</b> No replica lists it any more, so it does not run.</p>`)

/** Nothing if there is nothing to say. `failingKey` is a key that fails, for a name with keys. */
export const problemBoxes = (context: PageContext, details: Details, failingKey?: Details): Part => {
  if (details.gone) return GONE
  const boxes = [
    keysStreamBox(context, details),
    currentProblemBox(context, details, failingKey),
    notMadeUpBox(context, details)
  ]
  const all = [...boxes, missedBox(context, details), rerunsBox(details)].filter(Boolean)
  return all.length > 0 && all
}
