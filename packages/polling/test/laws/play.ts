// Plays a program on a host, through the public API alone, and gives the trace.
import { Effect, Metric } from "effect"
import { PollingRegistry } from "../../src/index.ts"
import type { HandOver, Host, Started } from "./host.ts"
import { EPOCH } from "./machine.ts"
import { endOf, millis, MINUTE, type Program, type Step } from "./program.ts"
import { NAME, Stage } from "./stage.ts"
import { time, type Trace } from "./trace.ts"

/** Enough for the longest run, then the longest wait, and then a match. */
const CATCH_UP = 240 * MINUTE

const COMMANDS = { pause: PollingRegistry.pause, resume: PollingRegistry.resume, runNow: PollingRegistry.runNow }

export const wayOf = (host: Host, step: { readonly by?: "edit" | "move" }): HandOver["way"] =>
  host.ways.find((way) => way === step.by) ?? host.ways[0]!

const isOurs = (metric: Metric.Metric.Snapshot) => metric.attributes?.["polling.name"] === NAME

const countersOf = Effect.map(Metric.snapshot, (metrics) => {
  const count = (id: string, outcome?: string) =>
    metrics
      .filter((metric) => metric.id === id && isOurs(metric) && metric.attributes?.["polling.outcome"] === outcome)
      .reduce((sum, { state }) => sum + Number(state.count), 0)
  const runs = (outcome: string) => count("polling_runs_total", outcome)
  const missed = count("polling_missed_matches_total")
  return { missed, success: runs("success"), failure: runs("failure"), stopped: runs("stopped") }
})

const gaugesOf = Effect.map(Metric.snapshot, (metrics) => {
  const gauge = (id: string) => metrics.find((metric) => metric.id === id && isOurs(metric))?.state.value
  const lastSuccess = gauge("polling_last_success_timestamp_seconds")
  return {
    gauges: { failing: gauge("polling_failing_seconds"), lastSuccess },
    stretch: gauge("polling_missed_stretch_seconds")
  }
})

const take = async (step: Step, stage: Stage, host: Host, started: Started): Promise<void> => {
  const { machine, trace } = stage
  const note = (text: string) => trace.steps.push({ at: machine.now, text })
  const pause = trace.pauses.find(({ to }) => to === Infinity)
  if (step.do === "handOver" || step.do === "change") {
    const way = wayOf(host, step)
    const down = way === "restart" && step.do === "handOver" ? (step.down ?? 0) * MINUTE : 0
    if (step.do === "change") trace.schedules.push(step.to)
    note(`${way}${step.do === "change" ? " to another schedule" : ""}${down > 0 ? `, down for ${step.down}m` : ""}`)
    const from = machine.now
    await started.handOver({ way, down, to: trace.schedules.at(-1)! })
    if (way !== "reschedule") trace.stops.push({ from, to: machine.now })
  } else if (step.do === "runFor") {
    const before = -(60 + trace.steps.filter(({ text }) => text.startsWith("runFor")).length) * MINUTE
    const scheduledAt = millis(step.time) ?? (step.last && trace.runs.at(-1)?.scheduledAt) ?? before
    note(`runFor ${time(scheduledAt)}`)
    await stage.run(started.services, PollingRegistry.runFor(NAME, EPOCH + scheduledAt, host.key))
  } else if (step.do === "inspect") {
    const details = await stage.run(started.services, PollingRegistry.inspect(NAME, host.key))
    trace.seen.push({ ...details, ...(await stage.run(started.services, gaugesOf)) })
  } else {
    note(step.do)
    if (step.do === "push") return stage.listeners.forEach((listener) => listener())
    if (step.do === "pause" && !pause) trace.pauses.push({ from: machine.now, to: Infinity })
    if (step.do === "resume" && pause) pause.to = machine.now
    await stage.run(started.services, COMMANDS[step.do](NAME, host.key))
  }
}

/** Lets the task go on until a match after the four hours has had its run, and nothing else is left to do. */
const catchUp = async (stage: Stage, host: Host, started: Started): Promise<void> => {
  const { machine, trace } = stage
  if (trace.pauses.at(-1)?.to === Infinity) await take({ at: machine.now / MINUTE, do: "resume" }, stage, host, started)
  const from = machine.now
  const { every, kind } = trace.schedules.at(-1)!
  const isScheduled = (at = 0) => at > from + MINUTE && (kind !== "cron" || at % (every * MINUTE) === 0)
  await machine.advance(from + CATCH_UP, () => !stage.inFlight && isScheduled(trace.runs.at(-1)?.scheduledAt))
  // The cluster stores a run a moment after its end.
  await machine.advance(machine.now + 5000)
}

/** A step whose time has passed while a process was stopping or down is taken as soon as the next is up. */
export const play = async (program: Program, host: Host): Promise<Trace> => {
  const stage = new Stage(program, host.usesPromises === true)
  const { machine, trace } = stage
  // A promise poller counts in the default registry, which still has the counts of earlier plays.
  const before = host.countsGlobally && Effect.runSync(countersOf)
  const started = await host.start(stage)
  try {
    for (const step of program.steps) {
      await machine.advance(step.at * MINUTE)
      await take(step, stage, host, started)
    }
    await machine.advance(endOf(program))
    if (!program.stops) await catchUp(stage, host, started)
    trace.details = await stage.run(started.services, PollingRegistry.inspect(NAME, host.key))
    trace.end = machine.now
    trace.steps.push({ at: machine.now, text: "stop" })
  } finally {
    await started.stop().finally(started.release)
  }
  const after = Object.entries(await stage.run(started.services, countersOf))
  trace.counters = Object.fromEntries(after.map(([name, count]) => [name, count - (before?.[name] ?? 0)]))
  stage.readSpans()
  return trace
}
