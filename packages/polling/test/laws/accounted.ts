// Law 3: each match has a finished run, or is excused by a pause, or is missed aloud.
import { forHost, type Law, plainTimes, without } from "./law.ts"
import { EPOCH } from "./machine.ts"
import { play } from "./play.ts"
import { endOf, MINUTE, type Program } from "./program.ts"
import { time, type Trace } from "./trace.ts"

const HOUR = 60 * MINUTE

/** "open" is for a match of which the law allows both. */
const verdictOn = (match: number, { schedule, stops }: Program, trace: Trace): "missed" | "not missed" | "open" => {
  const next = match + schedule.every * MINUTE
  // A run that is asked for at the very time of a match has that `scheduledAt`, whether or not it is the match's run.
  if (trace.runs.some(({ start, trigger }) => start === match && /request|push/.test(trigger!))) return "open"
  // So has the next batch of such a run's backlog, if it begins at that time.
  const isAsked = ({ scheduledAt, trigger }) => /request|push/.test(trigger) || scheduledAt % (next - match) !== 0
  if (schedule.drain && trace.runs.some((run) => run.end === match && run.spec.more && isAsked(run))) return "open"
  const last = trace.runs.findLast(({ scheduledAt }) => scheduledAt === match)
  if (last !== undefined) {
    if (last.unfinished || (last.spec.fails && schedule.backoff)) {
      // A batch of its backlog was finished, and a later one was not.
      const partly = trace.runs.some((run) => run.scheduledAt === match && run.outcome === "success")
      return partly ? "open" : "missed"
    }
    return last.spec.more && schedule.drain ? "open" : "not missed"
  }
  const pause = trace.pauses.find(({ from, to }) => from <= match + (schedule.jitter ?? 0) * MINUTE && match <= to)
  // The latest match of a pause is due at the resume, and may be passed by from then on.
  if (pause !== undefined) return pause.from < match && next < Math.min(pause.to, trace.end) ? "not missed" : "open"
  return next > trace.end ? (stops ? "open" : "not missed") : "missed"
}

const breachOf = (program: Program, trace: Trace): string | undefined => {
  const { counters, details, end, logs, runs, stops } = trace
  const every = program.schedule.every * MINUTE
  const from = (program.initialDelay ?? 0) * MINUTE
  const matches = Array.from({ length: Math.floor(end / every) }, (_, index) => (index + 1) * every)
  const all = (verdict: string) =>
    matches.filter((match) => match > from && verdictOn(match, program, trace) === verdict)
  const [missed, open] = [all("missed"), all("open")]
  // A stop that waits for a run lets more matches come.
  const late = program.stops ? Math.floor(Math.max(end, runs.at(-1)?.end ?? 0) / every) - matches.length : 0

  const { missed: count } = counters!
  if (count < missed.length || count > missed.length + open.length + late) {
    const perhaps = open.length > 0 ? `, and perhaps [${open.map(time).join(" ")}]` : ""
    return `the counter of missed matches is ${count}, but these are missed: [${missed.map(time).join(" ")}]${perhaps}`
  }

  const warnings = logs.filter(({ text }) => /Polling has (missed|skipped)/.test(text))
  const givenUp = logs.filter(({ text }) => text.includes("given up the match"))
  if (count > 0 !== warnings.length + givenUp.length > 0) return `${count} are missed, and the log does not agree`
  const soon = warnings.find(({ at }, index) => {
    const before = warnings[index - 1]?.at ?? -Infinity
    return at - before < HOUR && at < end && !stops.some(({ from, to }) => before <= to && from <= at)
  })
  if (soon) return `the warning of ${time(soon.at)} is less than an hour after the one before`
  if (program.stops) return undefined

  if (!runs.some(({ scheduledAt }) => scheduledAt > endOf(program))) return "the task has not caught up"
  if (!details!.healthy) return `it has caught up, and is unhealthy: ${details!.problem}`
  if ((details!.missed?.count ?? 0) !== count)
    return `inspect has ${details!.missed?.count} missed, and the counter ${count}`
  const lastAt = details!.missed && details!.missed.lastAt - EPOCH
  if (lastAt !== missed.at(-1) && !(open.includes(lastAt!) && lastAt! > (missed.at(-1) ?? 0))) {
    return `missed.lastAt is ${time(lastAt ?? Infinity)}, not ${time(missed.at(-1) ?? Infinity)}`
  }
}

export const accounted: Law = {
  kind: "cron",
  appliesTo: (host) => !host.tellsOnlyTime,
  fit: (program, host) => ({
    ...plainTimes(forHost(without(program, "change"), host)),
    stops: host.isCluster ? undefined : program.stops
  }),
  check: async (program, host) => {
    const trace = await play(program, host)
    const what = breachOf(program, trace)
    return what === undefined ? undefined : { what, at: Infinity, traces: { trace } }
  }
}
