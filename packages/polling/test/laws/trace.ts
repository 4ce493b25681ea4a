// What a user could have seen of one play of a program. Times are milliseconds since its start.
import type { PollingRegistry } from "../../src/index.ts"
import { EPOCH } from "./machine.ts"
import type { RunSpec, ScheduleSpec } from "./program.ts"

export interface Run {
  readonly spec: RunSpec
  readonly start: number
  readonly scheduledAt: number
  /** `Infinity` while it is in flight. */
  end: number
  /** The run's own word: it was interrupted, or returned because it had heard of the stop. */
  unfinished: boolean
  /** The library's words. */
  trigger?: PollingRegistry.Run["trigger"]
  outcome?: PollingRegistry.Run["outcome"]
}

/** From `from` until `to`, which is `Infinity` if it never ended. */
export interface Period {
  readonly from: number
  to: number
}

export interface Trace {
  readonly runs: Array<Run>
  readonly pauses: Array<Period>
  /** From each stop until someone had the task again. */
  readonly stops: Array<Period>
  readonly schedules: Array<ScheduleSpec>
  /** The steps that were taken, in words. */
  readonly steps: Array<{ readonly at: number; readonly text: string }>
  readonly logs: Array<{ readonly at: number; readonly text: string }>
  /** What each `inspect` gave, with the gauges of the failing, the last success and the missed stretch. */
  readonly seen: Array<
    PollingRegistry.Details & { readonly gauges: { failing?: number; lastSuccess?: number }; readonly stretch?: number }
  >
  /** When the task was inspected and stopped for good. */
  end: number
  details?: PollingRegistry.Details
  /** After that stop. */
  counters?: { readonly missed: number; readonly success: number; readonly failure: number; readonly stopped: number }
}

/** "01:30", with seconds and milliseconds only if it has some, and with a minus before the start. */
export const time = (at: number): string =>
  at === Infinity
    ? "never"
    : (at < 0 ? "-" : "") +
      new Date(EPOCH + Math.abs(at))
        .toISOString()
        .slice(11, 23)
        .replace(/(:00)?\.000$/, "")

export const runInWords = ({ end, outcome, scheduledAt, spec, start, trigger, unfinished }: Run): string =>
  [
    `run ${end > start ? `until ${time(end)} ` : ""}for ${time(scheduledAt)} (${trigger ?? "?"}): ${outcome ?? "?"}`,
    unfinished ? "unfinished" : spec.more ? "more" : spec.retryAfter && `asks for ${spec.retryAfter}m`
  ]
    .filter(Boolean)
    .join(", ")

/** The lines up to the time `upTo`, and of those only the last 25. */
export const showTrace = ({ logs, runs, steps }: Trace, upTo: number): string => {
  const lines = [
    ...steps.map(({ at, text }) => ({ at, text: `> ${text}` })),
    ...runs.map((run) => ({ at: run.start, text: runInWords(run) })),
    ...logs.map(({ at, text }) => ({ at, text: `log: ${text.slice(0, 160)}` }))
  ]
    .filter(({ at }) => at <= upTo)
    .sort((a, b) => a.at - b.at)
    .map(({ at, text }) => `  ${time(at).padEnd(9)} ${text}`)
  return (lines.length > 25 ? [`  (${lines.length - 25} earlier lines)`, ...lines.slice(-25)] : lines).join("\n")
}
