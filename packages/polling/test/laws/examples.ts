// Plays a program that a test has written out, on each host and by each of its ways to hand a task over.
import { describe, it } from "vitest"
import { HOSTS } from "./check.ts"
import type { HandOver, Host } from "./host.ts"
import { forHost } from "./law.ts"
import { EPOCH } from "./machine.ts"
import { play } from "./play.ts"
import { MINUTE, type Program } from "./program.ts"
import type { Trace } from "./trace.ts"

export const [HOUR, DAY] = [60, 1440]

/** Whole minutes since the start, which hides the seconds that a move takes. */
const minutes = (millis: number) => Math.floor(millis / MINUTE)

export const epochMillis = (minute: number) => EPOCH + minute * MINUTE
export const iso = (minute: number) => new Date(epochMillis(minute)).toISOString()

const summarize = (trace: Trace) => ({
  ...trace,
  starts: trace.runs.map(({ start }) => minutes(start)),
  /** Each run's `scheduledAt`. */
  times: trace.runs.map(({ scheduledAt }) => minutes(scheduledAt)),
  outcomes: trace.runs.map(({ outcome }) => outcome),
  lines: trace.logs.map(({ text }) => text),
  missedWarnings: trace.logs.filter(({ text }) => /Warn.* Polling has missed/i.test(text))
})

type Where = (host: Host, way: HandOver["way"]) => boolean

export const everywhere: Where = () => true
/** Where a hand-over stops the run in flight. */
export const whereStopped: Where = (_, way) => way !== "reschedule"
export const inMemory: Where = (host) => !host.isCluster
export const atRestart: Where = (_, way) => way === "restart"

/** The task is stopped at the program's end, unless that says `stops: undefined`. */
export const example = (
  name: string,
  where: Where,
  written: Omit<Program, "steps"> & Partial<Program>,
  check: (played: ReturnType<typeof summarize>) => void
): void => {
  const program: Program = { stops: true, steps: [], ...written }
  const handsOver = program.steps.some((step) => step.do === "handOver" || step.do === "change")
  describe(name, () => {
    for (const [hostName, host] of Object.entries(HOSTS)) {
      if (host.tellsOnlyTime || forHost(program, host).steps.length < program.steps.length) continue
      for (const by of host.ways.filter((way, index) => (handsOver || index === 0) && where(host, way))) {
        it(handsOver ? `${hostName}, by ${by}` : hostName, async () => {
          check(summarize(await play({ ...program, steps: program.steps.map((step) => ({ ...step, by })) }, host)))
        })
      }
    }
  })
}
