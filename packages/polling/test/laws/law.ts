import type { Host } from "./host.ts"
import type { Program, ScheduleSpec, Step } from "./program.ts"
import type { Trace } from "./trace.ts"

export interface Breach {
  readonly what: string
  /** The traces are shown up to this time. */
  readonly at: number
  readonly traces: Readonly<Record<string, Trace>>
}

export interface Law {
  /** The only kind of schedule that it speaks of, if there is one. */
  readonly kind?: ScheduleSpec["kind"]
  appliesTo(host: Host): boolean
  /** Takes out of a random program what the law does not speak of, or what the host refuses. */
  fit(program: Program, host: Host): Program
  check(program: Program, host: Host): Promise<Breach | undefined>
}

export const without = (program: Program, ...kinds: Array<Step["do"]>): Program => ({
  ...program,
  steps: program.steps.filter((step) => !kinds.includes(step.do))
})

export const forHost = (program: Program, host: Host): Program =>
  host.refusesCommands ? without(program, "pause", "resume", "runNow", "runFor") : program

/** Each of the program's schedules, in order, put through `change`. */
export const mapSchedules = (program: Program, change: (spec: ScheduleSpec) => ScheduleSpec): Program => ({
  ...program,
  schedule: change(program.schedule),
  steps: program.steps.map((step) => (step.do === "change" ? { ...step, to: change(step.to) } : step))
})

/** Makes a run's `scheduledAt` tell what it is for: a rerun's is before the start, and no Schedule runs beside a cron. */
export const plainTimes = (program: Program): Program =>
  mapSchedules(
    { ...program, steps: program.steps.map((step) => (step.do === "runFor" ? { at: step.at, do: "runFor" } : step)) },
    (spec) => (spec.combinator === "min" ? { ...spec, combinator: "tap" } : spec)
  )
