// What is wrong with a task, since when, why, and the button to do it again.
import { toRevive } from "../../telemetry/addresses.ts"
import type { Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { hasEnded, hasKeys, isFailing, standingOf } from "../../telemetry/standing.ts"
import { obeys, runAgain, TWO_BUTTONS } from "./commands.ts"
import { openFailure } from "./failures.ts"
import { errorBlock, type Markup, markup, type Part } from "./markup.ts"
import { keyLink, none, toneOf } from "./parts.ts"
import { linkTo, type View } from "./place.ts"
import { count, instant, relative } from "./words.ts"

const at = ({ now }: View, time: number): Markup =>
  markup`${instant(time)} <span class="phrase">(${relative(time, now)}).</span>`

const box = (tone: string, content: Part, button?: Part): Markup =>
  markup`<div class="trouble ${tone}"><div>${content}</div>${button}</div>`

/** Of a task without keys, or of one key. */
const since = (view: View, { failingSince, lastSuccessAt, runningSince, stuck }: Details): Markup => {
  if (stuck && runningSince !== undefined) return markup`The run began at ${at(view, runningSince)}`
  const success = lastSuccessAt === undefined ? "No success so far." : markup`Last success: ${at(view, lastSuccessAt)}`
  return markup`${failingSince !== undefined && markup`Failing since ${at(view, failingSince)} `}${success}`
}

/** The entry cuts a key at this length, and such a one would lead nowhere. */
const CUT_KEY = 120

const unhealthyKeys = ({ name, unhealthy = 0, unhealthyKeys: keys = [] }: Details): Part => {
  const links = keys.filter((key) => key.length < CUT_KEY).map((key) => markup`${keyLink(name, key)} · `)
  return unhealthy > 0 && markup`<p>${links}<a href="${linkTo({ name, unhealthy: true })}">All unhealthy keys</a></p>`
}

const problem = (details: Details, culprit: Details | undefined): Part => {
  if (details.unhealthy === 1 && culprit?.key !== undefined && !culprit.healthy) {
    return markup`<p><b>The key ${keyLink(details.name, culprit.key)} is unhealthy. ${culprit.problem}</b></p>`
  }
  return details.problem !== undefined && markup`<p><b>${details.problem}</b></p>${unhealthyKeys(details)}`
}

const failed = ({ consecutiveFailures: streak = 0, name, size = 1 }: Details, key: Details["key"]): Markup => {
  const whose = key === undefined ? size > 1 && " of one of its tasks" : markup` of the key ${keyLink(name, key)}`
  return streak > 1 ? markup`The last ${count(streak)} runs${whose} failed.` : markup`The last run${whose} failed.`
}

const errorOf = (failure: Run | undefined): Part => failure?.error !== undefined && errorBlock(failure.error)

const present = (view: View, details: Details, culprit: Details | undefined): Part => {
  const one = hasKeys(details) ? culprit : details
  const fails = one !== undefined && isFailing(one)
  if (details.healthy && !fails) return undefined
  const what = fails && failed(one, culprit?.key)
  const failure = fails ? openFailure(one) : undefined
  const content = markup`${problem(details, culprit)}
${one && markup`<p>${details.healthy ? markup`<b>${what}</b>` : what} ${since(view, one)}</p>`}${errorOf(failure)}
${hasEnded(details) && markup`<p>No command can start it again. ${toRevive(details.key)}</p>`}`
  return box(toneOf(standingOf(details)), content, one && failure && runAgain(view, one, failure.scheduledAt))
}

const keysFail = (view: View, { failing, failingSince, keysError }: Details): Part =>
  keysError !== undefined &&
  box(
    "warn",
    markup`<p><b>The Stream of its keys fails, so it keeps the last list.</b> ${
      !failing && failingSince !== undefined && markup`Failing since ${at(view, failingSince)}`
    }</p>${errorBlock(keysError)}`
  )

/** A failure that is over, as far as the task's state goes, and whose work nobody has done. */
const undone = (view: View, details: Details): Part => {
  const failure = hasKeys(details) || isFailing(details) ? undefined : openFailure(details)
  if (failure === undefined) return undefined
  const content = markup`<p>The run for ${instant(failure.scheduledAt)} failed, and has not been made up.</p>
${errorOf(failure)}${obeys(view, details) && TWO_BUTTONS}`
  return box("calm", content, runAgain(view, details, failure.scheduledAt))
}

const DAY = 86_400_000

/** A list shows them for a day, or until the next success if that is later. */
const missed = (view: View, details: Details): Part => {
  if (details.missed === undefined) return undefined
  const { key, lastFailure, lastRun, lastSuccessAt = -Infinity, recent } = details
  const { count: all, lastAt } = details.missed
  const isOwnPage = view.place.name !== undefined && (key === undefined || view.place.key !== undefined)
  const madeUp =
    !hasKeys(details) &&
    [lastRun, lastFailure, ...recent].some(
      (run) => run?.scheduledAt === lastAt && (run.outcome === "success" || run.madeUp)
    )
  if (!isOwnPage && (madeUp || (lastAt < view.now - DAY && lastSuccessAt > lastAt))) return undefined
  const who = hasKeys(details) ? "Its keys have" : "It has"
  const what = all === 1 ? `${who} missed 1 match, that of` : `${who} missed ${count(all)} matches. The latest was`
  // For a name with keys the button would run every key. A match whose retries were given up has a button already.
  const offersRerun = !hasKeys(details) && openFailure(details)?.scheduledAt !== lastAt
  const again = madeUp ? none("A later run made up for it") : offersRerun && runAgain(view, details, lastAt)
  return box("calm", markup`<p>${what} ${at(view, lastAt)}</p>`, again)
}

const reruns = ({ reruns: asked }: Details): Part => {
  if (asked === undefined) return undefined
  const times = Array.from(new Set(asked.next), (time, index) => markup`${index > 0 && ", "}${instant(time)}`)
  const what = asked.count === 1 ? "1 rerun waits or runs" : `${count(asked.count)} reruns wait or run`
  return box("busy", markup`<p>${what}, for ${times}${asked.count > asked.next.length && " and more"}.</p>`)
}

const GONE = box("calm", markup`<p><b>This key has gone.</b> No replica lists it any more, so it does not run.</p>`)

/** Nothing if there is nothing to say. `culprit` is a key that fails, for a name with keys. */
export const trouble = (view: View, details: Details, culprit?: Details): Part => {
  if (details.gone) return GONE
  const boxes = [keysFail(view, details), present(view, details, culprit), undone(view, details)]
  const all = [...boxes, missed(view, details), reruns(details)].filter(Boolean)
  return all.length > 0 && all
}
