// Runs a program against the library, through its public API alone, and records the trace.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as ErrorReporter from "effect/ErrorReporter"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Metric from "effect/Metric"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { PollingGroup, PollingRegistry, PollingTask } from "../../src/index.ts"
import { atEndOfChain, inRun } from "./bystanders.ts"
import { EPOCH, Machine } from "./machine.ts"
import { type Key, lateIn, lostIn, toKey, toOutcome, toSchedule, toShutdown, toSlot } from "./options.ts"
import { type Call, hasEdits, type Program, type Row, type Spec, type Step } from "./program.ts"
import { type Host, Subject } from "./subject.ts"
import { type Event, NONE, type Status } from "./trace.ts"

/** Every piece of work is over long before this many ticks have passed since the close. */
const WIND_DOWN = 200

const GROUP = "group"

const STEERING = { ...PollingTask }

/** For the scope's finalizers: the task whose work is closing it. */
const Closer = Context.Reference<Subject | undefined>("model/Closer", { defaultValue: () => undefined })

export const execute = (program: Program): Pick<Host, "trace" | "faults"> => {
  const execution = new Execution(program)
  try {
    execution.run()
  } catch (error) {
    execution.faults.push(String(error))
  }
  return execution
}

class Execution implements Host {
  readonly machine: Machine
  readonly tick: number
  readonly hasEdits: boolean
  readonly trace: Array<Event> = []
  readonly faults: Array<string> = []
  private readonly program: Program
  private readonly scope: Scope.Closeable
  private readonly registry = read(Effect.scoped(Layer.build(PollingRegistry.layer)))
  private readonly fork: (effect: Effect.Effect<unknown>) => Fiber.Fiber<unknown>
  private readonly subjects: Array<Subject> = []
  private readonly callers = new Map<number, Fiber.Fiber<unknown, unknown>>()
  /** The group's tasks that have been asked for since the last rest, and the handles that were there before. */
  private fresh: Array<Subject> = []
  private readonly seen = new Set<unknown>()
  private group: PollingGroup.PollingGroup<Key> | undefined
  private calls = 0
  private readonly metrics = new Map<string, Metric.Metric.Metadata<unknown, unknown>>()
  private readonly lost: Array<string> = []
  private errorLogs = 0
  private endLogs = 0
  private warnings = 0
  private lateLogs = 0
  private lateReports = 0
  private lingering = false

  constructor(program: Program) {
    this.program = program
    this.machine = new Machine(program)
    this.hasEdits = hasEdits(program)
    this.tick = program.tick ?? 1
    this.scope = Scope.makeUnsafe(program.parallel ? "parallel" : "sequential")
    const logger = Logger.make(({ cause, logLevel, message }) => {
      const late = lateIn(cause).length
      this.lateLogs += late
      const lost = lostIn(logLevel, String(message))
      if (lost !== undefined) this.lost.push(lost)
      else if (late === 0 && logLevel === "Error") this.errorLogs++
      if (logLevel === "Error" && String(message).startsWith("Polling ended")) this.endLogs++
      if (logLevel === "Warn" && String(message).includes("wakeOn")) this.warnings++
    })
    const reporter: ErrorReporter.ErrorReporter = {
      [ErrorReporter.TypeId]: ErrorReporter.TypeId,
      report: ({ cause }) => void (this.lateReports += lateIn(cause).length)
    }
    this.fork = Effect.runForkWith(
      this.machine.context.pipe(
        Context.merge(this.registry),
        Context.add(Metric.MetricRegistry, this.metrics),
        Context.add(Logger.CurrentLoggers, new Set([logger])),
        Context.add(ErrorReporter.CurrentErrorReporters, new Set([reporter]))
      )
    )
  }

  run(): void {
    const { group, linger, steps } = this.program
    if (group !== undefined) {
      const made = PollingGroup.make<Key>({
        shutdown: toShutdown(group.policy),
        concurrency: group.concurrency,
        name: group.named && GROUP
      })
      this.fork(Effect.map(Scope.provide(made, this.scope), (handle) => (this.group = handle)))
      this.machine.settle()
    }
    for (const [index, step] of steps.entries()) {
      this.step(step)
      if (index === 0 && linger !== undefined && this.scope.state._tag !== "Closed") this.addSlowFinalizer(linger)
    }
    this.step({ calls: [{ op: "close" }] })
    this.passTimersBefore(this.machine.now + WIND_DOWN * this.tick)
    const { fibers, timers } = this.machine
    if (fibers > 0 || timers.size > 0) this.faults.push(`${fibers} fibers and ${timers.size} timers outlive the scope`)
  }

  private addSlowFinalizer(millis: number): void {
    const mark = (lingering: boolean) => Effect.sync(() => (this.lingering = lingering))
    const calls = Closer.use((inside) =>
      Effect.forEach(this.program.lastCalls ?? [], (call) => this.perform(call, inside, true))
    )
    const slow = Effect.all([mark(true), calls, this.machine.sleep(millis), mark(false)])
    Effect.runSync(Scope.addFinalizer(this.scope, slow))
  }

  private step({ after = 0, calls, clock, depth, interrupt }: Step): void {
    const { machine } = this
    if (after > 0) {
      const time = machine.now + after
      if (clock === undefined || clock === "tie") this.passTimersBefore(time)
      if (clock === "hog") inRun(machine, () => this.moveTo(time, true))
      else this.moveTo(time, clock === "leap")
      if (clock === undefined && machine.ready.length > 0) this.rest()
    }
    for (const call of calls) {
      const make = () => void this.fork(this.perform(call, undefined))
      machine.ready.push(depth === undefined ? make : () => atEndOfChain(depth, make))
    }
    if (interrupt !== undefined) machine.ready.push(() => this.interrupt(interrupt))
    this.rest()
  }

  private passTimersBefore(time: number): void {
    for (let next = this.machine.nextTimer; next < time; next = this.machine.nextTimer) {
      this.moveTo(next, false)
      this.rest()
    }
  }

  private moveTo(now: number, leap: boolean): void {
    this.trace.push({ is: "time", now, leap })
    this.machine.moveTo(now)
  }

  private interrupt(which: number): void {
    const caller = [...this.callers][which % this.callers.size]
    if (caller === undefined) return
    this.trace.push({ is: "interrupt", id: caller[0] })
    caller[1].interruptUnsafe()
  }

  perform(call: Call, inside: Subject | undefined, inFinalizer = false): Effect.Effect<unknown> {
    let id = NONE
    const begun = Effect.withFiber((fiber) => {
      const subject = "spec" in call && "slot" in call ? this.create(call, call.slot) : this.aim(call, inside)
      const scheduledAt = call.op === "runFor" ? ((call.again && subject?.scheduledAt) ?? -7 * this.calls) : undefined
      const effect =
        call.op === "runFor"
          ? this.runFor(call.slot, subject, scheduledAt!)
          : this.invoke(call, this.calls, subject, inside)
      if (effect === undefined) return Effect.void
      id = this.calls++
      const closing = this.scope.state._tag === "Closed"
      const uninterruptible = inFinalizer || call.uninterruptible === true
      const [task, from] = [subject?.id ?? NONE, inside?.id ?? NONE]
      this.trace.push({ is: "call", id, call, task, inside: from, closing, uninterruptible, scheduledAt })
      if (inside === undefined && !uninterruptible) this.callers.set(id, fiber)
      return effect
    })
    const recorded = Effect.onExit(begun, (exit) => {
      if (id !== NONE) this.trace.push({ is: "return", id, outcome: toOutcome(exit) })
      this.callers.delete(id)
      return Effect.void
    })
    // A close is uninterruptible anyway. Widening that shows its own outcome, which an interruption would replace.
    const ignored = Effect.exit(recorded)
    return call.uninterruptible || call.op === "close" ? Effect.uninterruptible(ignored) : ignored
  }

  private create({ op, spec }: { op: string; spec: Spec }, slot: number): Subject {
    const subject = new Subject(this, this.subjects.length, slot, spec)
    this.subjects.push(subject)
    if (op !== "make") this.fresh.push(subject)
    return subject
  }

  private aim(call: Call, inside: Subject | undefined): Subject | undefined {
    if (!("slot" in call) || call.op === "remove") return undefined
    // Two runs that waited for each other would be stuck by the program's own fault.
    if (inside !== undefined && ["cancel", "awaitIdle", "runAndWait"].includes(call.op)) return inside
    if (inside !== undefined && ["await", "join", "results"].includes(call.op)) return undefined
    const known = this.subjects.filter((subject) => subject.slot === call.slot && subject.handle !== undefined)
    return known.at("older" in call ? -2 : -1)
  }

  private runFor(slot: number, subject: Subject | undefined, at: number): Effect.Effect<void, unknown> | undefined {
    if (this.program.group?.named) return PollingRegistry.runFor(GROUP, EPOCH + at, toKey(slot))
    return subject?.spec.named && PollingRegistry.runFor(`task ${subject.id}`, EPOCH + at)
  }

  private entry(call: Extract<Call, { spec: Spec }>, id: number, slot: number, bad?: Row["bad"]) {
    const made = bad === undefined ? this.create(call, slot) : undefined
    this.trace.push({ is: "entry", id, slot, task: made?.id ?? NONE, spec: call.spec })
    if (bad === "throws") throw new Error("a bad row")
    return made === undefined ? { task: Effect.undefined, schedule: -1 } : { task: made.task, ...made.options }
  }

  /** Nothing where the call has no task to aim at. */
  private invoke(
    call: Exclude<Call, { op: "runFor" }>,
    id: number,
    subject?: Subject,
    inside?: Subject
  ): Effect.Effect<unknown, unknown> | undefined {
    const group = this.group!
    const keep = (handle: Subject["handle"]) => void (subject!.handle = handle)
    switch (call.op) {
      case "close":
        return Effect.provideService(Scope.close(this.scope, Exit.void), Closer, inside)
      case "make": {
        const made = PollingTask.make(subject!.task, { ...subject!.options, shutdown: toShutdown(call.policy) })
        return Effect.map(Scope.provide(made, this.scope), keep)
      }
      case "add":
        return Effect.map(PollingGroup.add(group, toKey(call.slot), subject!.task, subject!.options), keep)
      case "remove":
        return inside === undefined || inside.slot === call.slot
          ? PollingGroup.remove(group, toKey(call.slot))
          : undefined
      case "push":
        // The trace shows it when the Stream passes it on.
        return void subject?.source?.push(call.what)
      case "reconcile":
        return PollingGroup.reconcile(group, call.slots.map(toKey), (key) => this.entry(call, id, toSlot(key)))
      case "reconcileBy": {
        const rows = call.rows.map(({ bad, slot, version }) => ({ bad, slot, version }))
        return PollingGroup.reconcileBy(
          group,
          rows,
          ({ slot }) => toKey(slot),
          ({ bad, slot }) => this.entry(call, id, slot, bad)
        )
      }
    }
    if (subject?.handle === undefined) return undefined
    switch (call.op) {
      case "reschedule":
        return PollingTask.reschedule(
          subject.handle,
          toSchedule(call.pace, this.machine, () => subject.runs)
        )
      case "results":
        return Effect.map(Stream.runCollect(PollingTask.results(subject.handle)), (all) => all.map(toOutcome).join())
      default:
        return STEERING[call.op](subject.handle)
    }
  }

  private rest(): void {
    const { machine, subjects } = this
    machine.settle()
    const keys = this.group === undefined ? [] : read(PollingGroup.keys(this.group))
    if (this.fresh.length > 0) this.findHandles(keys)
    const statuses = subjects.map(({ handle }) => handle && toStatus(read(PollingTask.status(handle))))
    for (const subject of subjects) subject.checkAtRest(statuses[subject.id]?.state)
    if (this.lateReports !== this.lateLogs) this.faults.push("the log and ErrorReporter disagree on missed deadlines")
    const { tasks: entries } = read(Effect.provideContext(PollingRegistry.report, this.registry))
    this.trace.push({
      is: "rest",
      statuses,
      exposed: subjects.map((subject) => subject.exposed),
      told: subjects.map((subject) => subject.told),
      aborted: subjects.map((subject) => subject.aborted),
      streams: subjects.map(({ source }) =>
        source?.inbox ? "listening" : source?.releasing ? "releasing" : undefined
      ),
      keys: keys.map(toSlot).join(),
      listed: entries.length,
      unhealthy: entries.flatMap(unhealthyIn).sort(),
      stuck: entries.filter(({ stuck }) => stuck).length,
      lost: this.lost.sort().join(),
      missed: this.missed(),
      endLogs: this.endLogs,
      warnings: this.warnings,
      errorLogs: this.errorLogs,
      lateLogs: this.lateLogs,
      lingering: this.lingering,
      timers: machine.timers.size,
      fibers: machine.fibers,
      ownerHasFinalizers: this.scope.state._tag === "Open"
    })
  }

  private missed(): number {
    let sum = 0
    for (const { hooks, id } of this.metrics.values()) {
      // The cast is safe: the metric of this name is a counter.
      if (id === "polling_missed_matches_total") sum += (hooks.get(Context.empty()) as { count: number }).count
    }
    return sum
  }

  /** `reconcile` and an interrupted `add` give no handle. `get` does, and mostly only one task can be behind it. */
  private findHandles(keys: ReadonlyArray<Key>): void {
    for (const { handle } of this.fresh) this.seen.add(handle)
    for (const key of keys) {
      // The cast is safe: every task here succeeds with a `Result`.
      const handle = Option.getOrThrow(read(PollingGroup.get(this.group!, key))) as Subject["handle"]
      const candidates = this.fresh.filter((subject) => subject.slot === toSlot(key) && subject.handle === undefined)
      if (!this.seen.has(handle) && candidates.length === 1) candidates[0]!.handle = handle
      this.seen.add(handle)
    }
    this.fresh = []
  }
}

const read = <A>(effect: Effect.Effect<A>): A => {
  const exit = Effect.runFork(effect).pollUnsafe()
  if (exit?._tag !== "Success") throw new Error("a call that only reads did not succeed at once")
  return exit.value
}

const unhealthyIn = ({ healthy, name, unhealthyKeys }: PollingRegistry.Entry): Array<string> =>
  unhealthyKeys?.map((key) => `key ${/\d/.exec(key)}`) ?? (healthy ? [] : [name])

const toStatus = (status: PollingTask.Status): Status => ({
  state: status.state,
  runs: status.runs,
  failures: status.failures,
  consecutiveFailures: status.consecutiveFailures,
  lastExit: status.lastExit._tag === "Some" ? toOutcome(status.lastExit.value) : undefined,
  lastSuccessAt: status.lastSuccessAt._tag === "Some" ? status.lastSuccessAt.value - EPOCH : undefined,
  nextRunAt: status.nextRunAt._tag === "Some" ? status.nextRunAt.value - EPOCH : undefined
})
