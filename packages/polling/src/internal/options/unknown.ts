// Options that nothing reads. The types catch them, except in JavaScript and in a spread.
import { show } from "./show.ts"

const MAX_SHOWN = 10
const MAX_COMPARED = 40

/** What is meant by the words of other libraries, and by ours in the wrong place. They are keyed in lower case. */
const MEANT: ReadonlyMap<string, string> = new Map([
  ...["timezone", "tz", "skipiflate"].map((word) => [word, "an option of Cadence.cron"] as const),
  ...["retry", "backoff", "retryafter"].map((word) => [word, "Cadence.backoff"] as const),
  ...["retries", "maxretries", "attempts", "maxattempts"].map((word) => [word, "times, of Cadence.backoff"] as const),
  ...["interval", "every", "cron"].map((word) => [word, "schedule"] as const),
  ["jitter", "an option of Cadence.cron and Cadence.backoff"],
  ["delay", "initialDelay"],
  ["onerror", "onFailure"]
])

/** The fewest letters to add, drop or change. */
const distance = (a: string, b: string): number => {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index)
  for (const letter of a) {
    const next = [(row[0] ?? 0) + 1]
    for (let i = 0; i < b.length; i++) {
      next.push(Math.min((row[i + 1] ?? 0) + 1, (next[i] ?? 0) + 1, (row[i] ?? 0) + (letter === b[i] ? 0 : 1)))
    }
    row = next
  }
  return row[b.length] ?? 0
}

const advice = (word: string, known: ReadonlyArray<string>): string => {
  const lower = word.slice(0, MAX_COMPARED).toLowerCase()
  const distanceTo = (option: string): number => distance(lower, option.toLowerCase())
  const nearest = known.reduce((a, b) => (distanceTo(b) < distanceTo(a) ? b : a))
  const meant = distanceTo(nearest) === 0 ? undefined : MEANT.get(lower)
  return `${show(word)} (${meant === undefined ? "" : `you may mean ${meant}; `}the nearest is ${nearest})`
}

/** A warning that names each option outside `known` and `more`, and the nearest real one. Nothing if there is none. */
export const unknownOptions = (
  receiver: string,
  options: object,
  known: ReadonlyArray<string>,
  more: ReadonlyArray<string> = []
): string | undefined => {
  const isUnknown = (word: string): boolean =>
    !known.includes(word) && !more.includes(word) && Reflect.get(options, word) !== undefined
  const unknown = Object.keys(options).filter(isUnknown)
  if (unknown.length === 0) return undefined
  const named = unknown.slice(0, MAX_SHOWN).map((word) => advice(word, [...known, ...more]))
  return `Polling ignores options that ${receiver} does not have: ${named.join(", ")}`
}
