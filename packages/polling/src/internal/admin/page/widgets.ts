// The small pieces that several pages use: badges, the chart of runs, table cells and the pager.
import { PROCESS_ENDED, type Run } from "../../telemetry/history.ts"
import type { Details } from "../../telemetry/registry.ts"
import { hasKeys, type DisplayState } from "../../telemetry/displayState.ts"
import { label, labelText, type Markup, markup, type Part } from "./markup.ts"
import { linkTo, type PageQuery, type PageContext } from "./query.ts"
import {
  countWithNoun,
  timeElement,
  relativeAndExactTime,
  formatRelative,
  formatDuration,
  formatUtc
} from "./format.ts"

type State = DisplayState | Run["outcome"]

const [TICK, CROSS] = ["M4.5 8.5 7 11l4.5-5.5", "M5.5 5.5l5 5m0-5-5 5"]

/** Each has a word and a shape, besides its colour. */
const STATES: Record<State, readonly [word: string, tone: string, path: string]> = {
  stuck: ["Stuck", "bad", CROSS],
  unhealthy: ["Unhealthy", "bad", CROSS],
  failing: ["Failing", "warn", "M8 4.5v4m0 3v.01"],
  paused: ["Paused", "calm", "M6.2 5.5v5m3.6-5v5"],
  stopped: ["Stopped", "calm", "M6 6h4v4H6z"],
  running: ["Running", "busy", "M6.5 5.5v5L10.5 8z"],
  healthy: ["Healthy", "good", TICK],
  success: ["Succeeded", "good", TICK],
  failure: ["Failed", "bad", CROSS]
}

export const toneOf = (state: State): string => STATES[state][1]

export const icon = (state: State): Markup =>
  markup`<svg class="icon ${toneOf(state)}" viewBox="0 0 16 16" aria-hidden="true"><circle cx="8" cy="8" r="8"/><path d="${STATES[state][2]}"/></svg>`

export const badge = (state: State): Markup =>
  markup`<span class="badge ${toneOf(state)}">${icon(state)}${STATES[state][0]}</span>`

export const muted = (text: string): Markup => markup`<span class="none">${text}</span>`

export const keyLink = (name: string, key: string | number): Markup =>
  markup`<a href="${linkTo({ name, key })}">${label(key)}</a>`

/** How a run ended, and after how long. */
const outcomeText = ({ duration, error, outcome }: Run): string =>
  error === PROCESS_ENDED
    ? "lost with its process"
    : `${{ success: "took", failure: "failed after", stopped: "stopped after" }[outcome]} ${formatDuration(duration)}`

const [SLOTS, SLOT, TALLEST] = [20, 8, 20]

/** The newest is on the right. A bar's height is its duration. Under a failure is a cross, and a stopped run is hollow. */
export const runsChart = (details: Details): Markup => {
  const runs = details.recent.slice(0, SLOTS)
  const keyed = hasKeys(details)
  if (runs.length === 0) return muted(keyed ? "No failures" : "None yet")
  const longest = Math.max(...runs.map((run) => run.duration))
  const bars = runs.map(({ duration, error, key, outcome, startedAt }, index) => {
    const how =
      error === PROCESS_ENDED ? "Lost with its process" : `${STATES[outcome][0]} after ${formatDuration(duration)}`
    const x = (SLOTS - 1 - index) * SLOT
    const height = 4 + Math.round(((TALLEST - 4) * Math.max(0, duration)) / Math.max(1, longest))
    const title = `${key === undefined ? "" : `${labelText(key)}: `}${how}, ${formatUtc(startedAt)}`
    return markup`<g class="${outcome}"><title>${title}</title><rect x="${x + 1}" y="${TALLEST + 1 - height}" width="6" height="${height}" rx="1"/>${
      outcome === "failure" && markup`<path d="M${x + 2} 24l4 4m0-4-4 4"/>`
    }</g>`
  })
  const failed = runs.filter((run) => run.outcome === "failure").length
  const stopped = runs.filter((run) => run.outcome === "stopped").length
  const summary = keyed
    ? `${countWithNoun(failed, "recent failure")} of keys`
    : `${failed === 0 ? countWithNoun(runs.length, "run") : `${failed} of ${runs.length} failed`}, ${stopped > 0 ? `${stopped} stopped, ` : ""}longest ${formatDuration(longest)}`
  return markup`<svg class="strip" viewBox="0 0 ${SLOTS * SLOT} 30" role="img" aria-label="${summary}"><path class="floor" d="M0 21.5h${SLOTS * SLOT}"/>${bars}</svg> <small aria-hidden="true">${summary}</small>`
}

export const lastRun = ({ now }: PageContext, { lastRun: run, lastSuccessAt, runs }: Details): Markup => {
  if (run !== undefined) {
    return markup`${formatRelative(run.startedAt, now)}, <span class="phrase">${outcomeText(run)}</span> <small>${timeElement(run.startedAt)}</small>`
  }
  // A replica of an earlier release keeps no runs.
  if (lastSuccessAt !== undefined) return markup`succeeded ${relativeAndExactTime(lastSuccessAt, now)}`
  return muted(runs > 0 ? "Not recorded" : "None yet")
}

export const nextRun = ({ now }: PageContext, { nextRunAt, paused, runningSince, state }: Details): Markup => {
  if (runningSince !== undefined) return markup`running, began ${relativeAndExactTime(runningSince, now)}`
  if (paused) return muted("When resumed")
  if (nextRunAt === undefined) return muted(state === "running" ? "After this one" : "No time set")
  return markup`${nextRunAt <= now && "due "}${relativeAndExactTime(nextRunAt, now)}`
}

/** The label is for a phone, where a row is a card and the table has no head. */
export const cell = (heading: string, content: Part): Markup =>
  markup`<td data-label="${heading}"><div>${content}</div></td>`

export const table = (caption: string, headings: ReadonlyArray<string | false>, rows: Part): Markup =>
  markup`<table aria-label="${caption}"><thead><tr>${headings.map(
    (heading) => heading !== false && markup`<th scope="col" data-label="${heading}">${heading}</th>`
  )}</tr></thead>${rows}</table>`

/** For a page of `size` rows, after which there may be `more`. */
export const pager = (query: PageQuery, size: number, more: boolean): Part => {
  const { skip = 0 } = query
  const link = (rel: string, text: string, to: number): Markup =>
    markup`<a data-id="${rel}" rel="${rel}" href="${linkTo({ ...query, skip: Math.max(0, to) })}">${text}</a>`
  const links = [
    skip > size && link("first", "First page", 0),
    skip > 0 && link("prev", "Previous page", skip - size),
    more && link("next", "Next page", skip + size)
  ]
  return (skip > 0 || more) && markup`<nav class="pager" aria-label="Pages">${links}</nav>`
}
