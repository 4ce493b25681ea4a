// Law 2: unfinished work is never a success, and whoever has the task next does it again.
import type { Host } from "./host.ts"
import { forHost, type Law, plainTimes } from "./law.ts"
import { EPOCH } from "./machine.ts"
import { play } from "./play.ts"
import { MINUTE } from "./program.ts"
import { type Run, time, type Trace } from "./trace.ts"

type Finding = readonly [what: string, at: number] | undefined

const outcomeOf = ({ spec, unfinished }: Run) => (unfinished ? "stopped" : spec.fails ? "failure" : "success")

const outcomes = ({ counters, runs }: Trace): Finding => {
  const wrong = runs.find((run) => run.outcome !== undefined && run.outcome !== outcomeOf(run))
  if (wrong) return [`the run of ${time(wrong.start)} is a ${wrong.outcome}, not a ${outcomeOf(wrong)}`, wrong.end]
  for (const outcome of ["success", "failure", "stopped"] as const) {
    const count = runs.filter((run) => outcomeOf(run) === outcome).length
    if (counters![outcome] !== count)
      return [`the counter of ${outcome} is ${counters![outcome]}, not ${count}`, Infinity]
  }
}

const details = ({ details, end, runs }: Trace, host: Host): Finding => {
  const ended = runs.filter((run) => run.end <= end && !run.unfinished)
  const failures = ended.filter(({ spec }) => spec.fails).length
  // On the user's own Sharding, each replica counts for itself.
  if (!host.refusesCommands && details!.failures !== failures) {
    return [`inspect has ${details!.failures} failures, not ${failures}`, end]
  }
  const at = details!.lastSuccessAt
  if (at !== undefined && !ended.some((run) => !run.spec.fails && run.end === at - EPOCH)) {
    return [`lastSuccessAt is ${time(at - EPOCH)}, when no success ended`, end]
  }
}

const madeAgain = (cut: Run, { end, pauses, runs, schedules, stops }: Trace): Finding => {
  const later = runs.slice(runs.indexOf(cut) + 1)
  const again = later.find(({ scheduledAt }) => scheduledAt === cut.scheduledAt)
  const before = again === undefined ? later : later.slice(0, later.indexOf(again))

  // It may wait for a resume, for the next process, and for other runs that follow one another without a gap.
  const busy = [...pauses, ...stops, ...before.map((run) => ({ from: run.start, to: run.end }))]
  let due = cut.end
  for (let wait; (wait = busy.find(({ from, to }) => from <= due && due < to));) due = wait.to
  if (due >= end || (again !== undefined && again.start <= due)) return undefined

  // A task owes one run at most. The repeat of an earlier one also answers a request that was cut short meanwhile.
  const owedBefore = runs.slice(0, runs.indexOf(cut)).filter((run) => run.unfinished && run.scheduledAt >= 0)
  const isRepeat = (run: Run) => run.start <= due && owedBefore.some((owed) => owed.scheduledAt === run.scheduledAt)
  if (cut.trigger === "request" && cut.scheduledAt >= 0 && before.some(isRepeat)) return undefined

  const stoppedAt = stops.findLast(({ from }) => from <= cut.end)!.from
  const isRerun = cut.scheduledAt < 0
  // A match that has waited behind a run for no match takes that run's place.
  const overtaken = before.some(
    ({ scheduledAt, start }) => start <= due && 0 < scheduledAt && scheduledAt < cut.scheduledAt
  )
  const missed = schedules.some(({ every, kind, skipIfLate = Infinity }) => {
    const laterMatch = Math.floor(due / (every * MINUTE)) * every * MINUTE > cut.scheduledAt
    return kind === "cron" && (laterMatch || overtaken || due - stoppedAt > skipIfLate * MINUTE)
  })
  if (isRerun || !missed)
    return [`the run for ${time(cut.scheduledAt)} is not made again at ${time(due)}`, again?.start ?? due + 60 * MINUTE]
}

export const unfinished: Law = {
  appliesTo: (host) => !host.tellsOnlyTime,
  fit: (program, host) => ({
    ...plainTimes(forHost(program, host)),
    // Only the last stop can cut a run where a hand-over is a `reschedule`.
    stops: host.ways[0] === "reschedule" || (!host.isCluster && program.stops) || undefined,
    runs: program.runs.map((run, index) => (index === 0 ? { takes: 13, watches: "isRunning", ...run } : run))
  }),
  check: async (program, host) => {
    const trace = await play(program, host)
    const cut = trace.runs.filter((run) => run.unfinished && run.end < trace.end)
    const found = outcomes(trace) ?? details(trace, host) ?? cut.map((run) => madeAgain(run, trace)).find(Boolean)
    return found && { what: found[0], at: found[1], traces: { trace } }
  }
}
