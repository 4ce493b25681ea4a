// What every host is given for one play: the task's body, its options, and services that write into the trace.
import { Cause, Context, Effect, Exit, Layer, Logger, Metric, Queue, References, Stream, type Tracer } from "effect"
import { PollingRegistry, Shutdown, TaskChecker } from "../../src/index.ts"
import { EPOCH, Machine, turnOfEventLoop } from "./machine.ts"
import { endOf, millis, MINUTE, type Program, type ScheduleSpec, toSchedule } from "./program.ts"
import type { Run, Trace } from "./trace.ts"

export const NAME = "laws"

/** No run and no stop takes as long. */
const PATIENCE = 120 * MINUTE

const newRegistry = () => Effect.runSync(Effect.scoped(Layer.build(Layer.fresh(PollingRegistry.layer))))

export class Stage {
  readonly program: Program
  readonly machine: Machine
  readonly trace: Trace
  /** One for all processes, so that a counter is their sum. */
  readonly metrics = new Map()
  readonly listeners = new Set<() => void>()
  private readonly spans = new Map<Run, Tracer.Span>()

  constructor(program: Program, usesPromises: boolean) {
    this.program = program
    this.machine = new Machine(usesPromises)
    this.trace = {
      runs: [],
      pauses: [],
      stops: [],
      schedules: [program.schedule],
      steps: [],
      seen: [],
      logs: [],
      end: Infinity
    }
  }

  get inFlight(): Run | undefined {
    return this.trace.runs.at(-1)?.end === Infinity ? this.trace.runs.at(-1) : undefined
  }

  get shutdown() {
    return this.program.interrupts ? Shutdown.interrupt : Shutdown.wait
  }

  /** For warnings and errors. A failed run gives none, since it goes to `onFailure`. */
  readonly log = (text: string): void => void this.trace.logs.push({ at: this.machine.now, text })

  /** The services of a process that starts now. */
  process(): Context.Context<never> {
    const logger = Logger.make(({ logLevel, message }) => this.log(`${logLevel} ${message}`))
    return Context.merge(newRegistry(), this.machine.process()).pipe(
      Context.add(Logger.CurrentLoggers, new Set([logger])),
      Context.add(References.MinimumLogLevel, "Warn"),
      Context.add(Metric.MetricRegistry, this.metrics)
    )
  }

  options(spec: ScheduleSpec) {
    const listen = (queue: Queue.Queue<void>) => {
      const listener = () => void Queue.offerUnsafe(queue, undefined)
      return Effect.acquireRelease(
        Effect.sync(() => this.listeners.add(listener)),
        () => Effect.sync(() => this.listeners.delete(listener))
      )
    }
    return {
      schedule: toSchedule(spec),
      initialDelay: millis(this.program.initialDelay),
      maxAge: millis(this.program.maxAge),
      wakeOn: this.program.wakeOn && Stream.callback(listen),
      onFailure: () => Effect.void
    }
  }

  /** After the four hours every run succeeds at once, so that the task catches up. */
  beginRun(scheduledAt: number): Run {
    const [{ now }, { runs }] = [this.machine, this.trace]
    const spec = now > endOf(this.program) ? {} : (this.program.runs[runs.length % this.program.runs.length] ?? {})
    const run = { spec, start: now, scheduledAt: scheduledAt - EPOCH, end: Infinity, unfinished: false }
    if (runs.length === 2000) throw new Error("a busy loop")
    runs.push(run)
    return run
  }

  readonly task = Effect.gen({ self: this }, function* () {
    const checker = yield* TaskChecker.TaskChecker
    const run = this.beginRun(checker.scheduledAt!)
    this.spans.set(run, yield* Effect.orDie(Effect.currentSpan))
    const { fails, more = false, retryAfter, takes = 0, watches } = run.spec
    if (watches === "signal") void checker.signal
    const half = Effect.sleep((takes * MINUTE) / 2)
    const whole = Effect.as(Effect.sleep(takes * MINUTE), true)
    const work =
      takes === 0
        ? Effect.succeed(true)
        : watches === "isRunning"
          ? Effect.flatMap(half, () => (checker.isRunning() ? Effect.as(half, true) : Effect.succeed(false)))
          : watches === "awaitStop"
            ? Effect.raceFirst(whole, Effect.as(TaskChecker.awaitStop, false))
            : whole
    const finished = yield* Effect.onExit(work, (exit) =>
      Effect.sync(() => Object.assign(run, { end: this.machine.now, unfinished: !Exit.isSuccess(exit) || !exit.value }))
    )
    return finished && fails ? yield* Effect.fail({ retryAfter }) : { more: finished && more }
  })

  /** Notes in each run what its span says of it. */
  readSpans(): void {
    for (const [run, { attributes }] of this.spans) {
      Object.assign(run, { trigger: attributes.get("polling.trigger"), outcome: attributes.get("polling.outcome") })
    }
  }

  /** Runs `effect` to its end. Only if it `takesTime` does the clock move meanwhile. */
  async run<A>(services: Context.Context<never>, effect: Effect.Effect<A, unknown>, takesTime = false): Promise<A> {
    const { machine } = this
    const fiber = Effect.runForkWith(services)(effect)
    const ended = () => fiber.pollUnsafe() !== undefined
    await machine.advance(machine.now + (takesTime ? PATIENCE : 0), ended)
    // The cluster hashes its names on another thread.
    for (const since = process.uptime(); !ended() && !takesTime && process.uptime() - since < 5;) {
      await turnOfEventLoop()
      await machine.advance(machine.now)
    }
    const exit = fiber.pollUnsafe()
    if (exit === undefined) throw new Error("a call has not returned")
    if (Exit.isFailure(exit)) throw Cause.squash(exit.cause)
    return exit.value
  }
}
