// What is wrong with a task, since when, why, and the button to do it again.
import { hasEnded, toRevive } from "../../telemetry/addresses.ts"
import type { Details } from "../../telemetry/registry.ts"
import { runAgain } from "./commands.ts"
import { errorBlock, type Markup, markup, type Part } from "./markup.ts"
import { keyLink, toneOf } from "./parts.ts"
import { linkTo, type View } from "./place.ts"
import { failingSince, hasKeys, inTrouble, type Judged } from "./standing.ts"
import { count, instant, relative } from "./words.ts"

/** Of a task without keys, or of one key. */
const since = ({ now }: View, details: Details): Markup => {
  const { lastSuccessAt, runningSince, stuck } = details
  const at = (time: number) => markup`${instant(time)} <span class="phrase">(${relative(time, now)}).</span>`
  if (stuck && runningSince !== undefined) return markup`The run began at ${at(runningSince)}`
  const began = failingSince(details)
  const success = lastSuccessAt === undefined ? "No success so far." : markup`Last success: ${at(lastSuccessAt)}`
  return markup`${began !== undefined && markup`Failing since ${at(began)} `}${success}`
}

/** The entry cuts a key at this length, and such a one would lead nowhere. */
const CUT_KEY = 120

const unhealthyKeys = ({ name, unhealthy = 0, unhealthyKeys: keys = [] }: Details): Part => {
  const links = keys.filter((key) => key.length < CUT_KEY).map((key) => markup`${keyLink(name, key)} · `)
  return unhealthy > 0 && markup`<p>${links}<a href="${linkTo({ name, unhealthy: true })}">All unhealthy keys</a></p>`
}

const problem = ({ culprit, details }: Judged): Part => {
  if (details.unhealthy === 1 && culprit?.key !== undefined && !culprit.healthy) {
    return markup`<p><b>The key ${keyLink(details.name, culprit.key)} is unhealthy. ${culprit.problem}</b></p>`
  }
  return details.problem !== undefined && markup`<p><b>${details.problem}</b></p>${unhealthyKeys(details)}`
}

const failed = ({ consecutiveFailures: streak = 0, name }: Details, key: Details["key"]): Markup => {
  const whose = key !== undefined && markup` of the key ${keyLink(name, key)}`
  return streak > 1 ? markup`The last ${count(streak)} runs${whose} failed.` : markup`The last run${whose} failed.`
}

export const trouble = (view: View, judged: Judged): Part => {
  const { culprit, details, failure, standing } = judged
  if (!inTrouble(judged) && failure === undefined) return undefined
  const one = hasKeys(details) ? culprit : details
  const what = failure && one && failed(one, culprit?.key)
  return markup`<div class="trouble ${toneOf(standing)}"><div>${problem(judged)}
${one && markup`<p>${details.healthy ? markup`<b>${what}</b>` : what} ${since(view, one)}</p>`}
${failure?.error !== undefined && errorBlock(failure.error)}
${hasEnded(details) && markup`<p>No command can start it again. ${toRevive(details.key)}</p>`}
</div>${failure && runAgain(view, one ?? details, failure)}</div>`
}
