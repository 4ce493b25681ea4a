// The one-word state that the page shows for a task, and the filters of a list. The state says more than health does:
// without a `maxAge`, a job that failed last night is healthy.
import { isFault } from "./health.ts"
import type { Details, Filter } from "./registry.ts"

/** The worst first. */
export const DISPLAY_STATES = ["stuck", "unhealthy", "failing", "paused", "stopped", "running", "healthy"] as const

export type DisplayState = (typeof DISPLAY_STATES)[number]

/** A listing of an earlier release in the same process has no `failingSince`. */
export const isFailing = ({ consecutiveFailures = 0, failingSince, gone }: Details): boolean =>
  gone !== true && (failingSince !== undefined || consecutiveFailures > 0)

export const displayStateOf = (details: Details): DisplayState => {
  if (!details.healthy) return details.stuck ? "stuck" : "unhealthy"
  // Somebody already knows of a task that is paused, so its failures need no attention.
  if (details.paused && details.keysError === undefined) return "paused"
  if (isFailing(details)) return "failing"
  if (details.state === "stopping" || details.state === "stopped") return "stopped"
  return details.state === "running" ? "running" : "healthy"
}

/** True for a group or a keyed layer as a whole. Several tasks that share a name have a `size` too, but no keys. */
export const hasKeys = ({ key, unhealthy }: Details): boolean => unhealthy !== undefined && key === undefined

/** A fault has ended it in this process, and no command starts it again. A cluster's task has an owner, and `runNow` does. */
export const hasEnded = ({ owner, problem, size, state }: Details): boolean =>
  state === "stopped" && isFault(problem) && owner === undefined && size === undefined

/** A text in one letter case. Greek has two small sigmas for one capital. */
export const foldCase = (text: string): string => text.toLowerCase().replaceAll("ς", "σ")

/** Gives the test of whether a name or key contains `search`, in any letter case. */
export const searchFor = (search: string | undefined): ((text: string | number) => boolean) => {
  const part = foldCase(search ?? "")
  return (text) => part === "" || foldCase(String(text)).includes(part)
}

/** A name with keys passes a filter if any of its keys does. */
export const filterNames = (all: ReadonlyArray<Details>, filter: Filter): Array<Details> => {
  const isFound = searchFor(filter.search)
  return all.filter(
    (details) =>
      (!filter.unhealthy || !details.healthy) &&
      (!filter.failing || isFailing(details) || (details.failing ?? 0) > 0) &&
      (!filter.paused || details.paused || (details.pausedKeys ?? 0) > 0) &&
      isFound(details.name)
  )
}
