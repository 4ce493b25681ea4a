// Law 1: a hand-over changes nothing. A program is played twice, and the two plays must have the same runs.
import { MOVE_TAKES } from "./clusterHosts.ts"
import type { Host } from "./host.ts"
import { type Breach, forHost, type Law, mapSchedules, without } from "./law.ts"
import { task } from "./memoryHosts.ts"
import { play, wayOf } from "./play.ts"
import { endOf, MINUTE, type Program, type Step } from "./program.ts"
import { runInWords, time, type Trace } from "./trace.ts"

const COMPARED = ["start", "end", "scheduledAt", "trigger", "outcome"] as const

export const compare = (traces: Record<string, Trace>): Breach | undefined => {
  const [first, second] = Object.values(traces).map(({ end, runs }) => runs.filter((run) => run.end < end))
  const words = (run) => (run === undefined ? "no run" : `${time(run.start)} ${runInWords(run)}`)
  for (let index = 0; index < Math.max(first.length, second.length); index++) {
    const [a, b] = [first[index], second[index]]
    // A request that waits while a tick falls on the very end of a run shares the tick's run, under either trigger.
    const tie = a !== undefined && a.scheduledAt === a.start && a.start === first[index - 1]?.end
    const either = tie && [a.trigger, b?.trigger].sort().join() === "request,schedule"
    if (COMPARED.every((field) => a?.[field] === b?.[field] || (either && field === "trigger"))) continue
    return {
      what: `run ${index + 1} differs: ${words(a)} | ${words(b)}`,
      at: Math.max(a?.start ?? 0, b?.start ?? 0),
      traces
    }
  }
}

/** No hand-over may cut a run or take time. Nor may a move bring a new schedule, since it lands at no fixed moment. */
const gentle = (program: Program, host: Host): Program => {
  const steps = program.steps.map((step) =>
    step.do === "change" && step.by === "move" ? { ...step, by: undefined } : { ...step, down: undefined }
  )
  return forHost({ ...program, steps, interrupts: undefined, stops: true }, host)
}

/** Whether the law speaks of this hand-over, going by the play that has none. Its exceptions are here. */
const isCovered = (step: Step & { do: "handOver" | "change" }, program: Program, trace: Trace, host: Host): boolean => {
  const [at, way] = [step.at * MINUTE, wayOf(host, step)]
  if (way === "reschedule") return true
  const last = trace.runs.findLast(({ start }) => start <= at)
  const inFlight = trace.runs.some(({ end, start }) => start <= at && at <= end)
  // A run that hears of the stop is the second law's. One that does not is finished, and the hand-over follows it.
  const heard = ({ end, spec, start }) => start <= at && at <= end && /isRunning|awaitStop/.test(spec.watches ?? "")
  if (trace.runs.some(heard)) return false
  if (way === "edit") return true

  const until = Math.max(at, last?.end ?? 0) + (way === "move" ? MOVE_TAKES : 0)
  const meanwhile = (other: Step) => other !== step && at <= other.at * MINUTE && other.at * MINUTE <= until
  if (until >= endOf(program) || program.steps.some(meanwhile)) return false
  if (way === "move" && (inFlight || trace.runs.some(({ start }) => at <= start && start <= until))) return false
  // A new process brings its schedule only once the run has ended.
  if (step.do === "change" && inFlight) return false
  if (!host.tellsOnlyTime) return true

  const { combinator, jitter, kind } = program.schedule
  const paused = trace.pauses.some(({ from, to }) => from <= at && (last?.start ?? 0) <= to)
  // Nor does it tell of an `initialDelay` that a request has run ahead of.
  if ((last?.start ?? 0) < (program.initialDelay ?? 0) * MINUTE) return false
  return !inFlight && !paused && last?.outcome === "success" && kind !== "rate" && !jitter && combinator !== "min"
}

/** In the cluster, a task with `wakeOn` runs once after a move. So pushes are tried only with edits there. */
const fitPushes = (program: Program, host: Host): Program =>
  !host.isCluster || !program.wakeOn
    ? program
    : host.ways.includes("edit")
      ? {
          ...program,
          steps: program.steps.map((step) => (/handOver|change/.test(step.do) ? { ...step, by: "edit" } : step))
        }
      : { ...without(program, "push"), wakeOn: undefined }

/** In the cluster a new schedule does not see the last result, so none asks of it what the one before did not. */
const askingNoMore = (program: Program): Program => {
  let [drains, asks] = [true, true]
  return mapSchedules(program, (spec) => {
    drains &&= spec.drain !== undefined
    asks &&= spec.backoff?.retryAfter === true
    const backoff = spec.backoff && { ...spec.backoff, retryAfter: asks || undefined }
    return { ...spec, drain: drains ? spec.drain : undefined, backoff }
  })
}

export const sameSchedule: Law = {
  appliesTo: () => true,
  fit: (program, host) =>
    fitPushes(gentle(host.tellsOnlyTime ? without(program, "change", "runFor") : program, host), host),
  check: async (whole, host) => {
    const program = host.isCluster ? askingNoMore(whole) : whole
    const quiet = await play(without(program, "handOver"), host)
    // A change that stops a process takes time too, and would put off a hand-over that falls into it.
    const putOff = (step: Step) =>
      quiet.stops.some(({ from, to }) => from < to && from <= step.at * MINUTE && step.at * MINUTE <= to)
    const steps = program.steps.filter(
      (step) => step.do !== "handOver" || (!putOff(step) && isCovered(step, program, quiet, host))
    )
    if (!steps.some((step) => step.do === "handOver")) return undefined
    return compare({ "without hand-overs": quiet, "with them": await play({ ...program, steps }, host) })
  }
}

export const anotherSchedule: Law = {
  appliesTo: (host) => host !== task && !host.tellsOnlyTime,
  fit: (program, host) => {
    // Every program has changes: its hand-overs go back and forth between its schedules.
    const { every } = program.schedule
    const others = program.steps.flatMap((step) => (step.do === "change" ? [step.to] : []))
    const specs = [...others, { ...program.schedule, every: every === 20 ? 30 : 20 }, program.schedule]
    let next = 0
    const steps = program.steps.map((step) =>
      step.do === "handOver" ? { ...step, do: "change", to: specs[next++ % specs.length] } : step
    )
    return fitPushes(gentle({ ...program, steps }, host), host)
  },
  check: async (whole, host) => {
    // Leaving a change out alters the runs after it, so each is judged on the play that has only the good ones before it.
    for (let { steps } = whole; ;) {
      const program = host.isCluster ? askingNoMore({ ...whole, steps }) : { ...whole, steps }
      const onTask = await play(program, task)
      const bad = program.steps.findIndex((step) => step.do === "change" && !isCovered(step, program, onTask, host))
      if (bad === -1) return compare({ "on a task": onTask, "on this host": await play(program, host) })
      steps = steps.toSpliced(bad, 1)
    }
  }
}
