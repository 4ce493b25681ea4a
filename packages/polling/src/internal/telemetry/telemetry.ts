// What a task tells the outside: a log line for a problem, and with a name also metrics and a span for each run.
import type * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Tracer from "effect/Tracer"
import { annotateLogs } from "../runtime/context.ts"
import { type Metrics, NAME, type Outcome } from "./metrics.ts"
import { show } from "../options/show.ts"
import type { Placement } from "../task/start.ts"
import type { AnyExit, Task } from "../task/state.ts"

export const RUN_FAILED = "Polling run failed"

const keyAttribute = (key: unknown): Record<string, string> => ({
  "polling.key": typeof key === "string" ? key : show(key)
})

/** An error log. In a group it names the key, whether the group has a name or not. */
export const logProblem = (
  task: Task,
  message: string,
  cause: Cause.Cause<unknown>,
  context: Context.Context<never> = task.context
): Effect.Effect<void> =>
  Effect.logError(message, cause).pipe(
    Effect.setContext(task.owner?.groupContext ? annotateLogs(context, keyAttribute(task.key)) : context),
    // A logger that throws must not end the loop, and there is nowhere left to report it.
    Effect.ignoreCause
  )

/** The telemetry of one named task. */
export class Telemetry {
  private readonly metrics: Metrics
  private readonly measureRuns: boolean
  private readonly attributes: Readonly<Record<string, string>>
  private readonly links: ReadonlyArray<Tracer.SpanLink>
  private span: Tracer.Span | undefined = undefined
  private signalledAt: number | undefined = undefined

  constructor(metrics: Metrics, creator: Tracer.AnySpan | undefined, { measureRuns = true, member }: Placement) {
    this.measureRuns = measureRuns
    this.metrics = metrics
    this.attributes = { [NAME]: metrics.name, ...(member && keyAttribute(member.key)) }
    // The ids alone: the span itself would keep its whole request in memory for the life of the task.
    this.links =
      creator === undefined || Context.get(creator.annotations, Tracer.DisablePropagation)
        ? []
        : [
            {
              span: Tracer.externalSpan({ traceId: creator.traceId, spanId: creator.spanId, sampled: creator.sampled }),
              attributes: {}
            }
          ]
  }

  get name(): string {
    return this.metrics.name
  }

  annotate(context: Context.Context<never>): Context.Context<never> {
    return annotateLogs(context, this.attributes)
  }

  /** Series exist from the start, so that an alert sees a task that has never succeeded, and `rate` its first failure. */
  taskBegan({ context }: Task): void {
    for (const counter of Object.values(this.metrics.runs)) counter.updateUnsafe(0, context)
    this.metrics.stopTimeouts.updateUnsafe(0, context)
    this.metrics.lastSuccess.modifyUnsafe(0, context)
  }

  /** Gives the context for the run. */
  runBegan(task: Task): Context.Context<never> {
    if (!this.measureRuns) return task.context
    if (task.due && !task.paused) this.metrics.lateness.updateUnsafe((task.startedAt - task.dueAt) / 1000, task.context)
    const options = { root: true, links: this.links, attributes: this.attributes }
    // Synchronously, since the loop must not yield here. A tracer that throws costs the span, not the run.
    const made = Effect.runSyncExitWith(task.context)(Effect.makeSpan(this.name, options))
    this.span = made._tag === "Success" ? made.value : undefined
    return this.span === undefined ? task.context : Context.add(task.context, Tracer.ParentSpan, this.span)
  }

  runEnded(task: Task, exit: AnyExit, outcome: Outcome): void {
    if (!this.measureRuns) return
    const { context, timers } = task
    this.metrics.runs[outcome].updateUnsafe(1, context)
    this.metrics.runDuration.updateUnsafe(Math.max(0, timers.monotonic() - task.startedAt) / 1000, context)
    if (outcome === "success") this.metrics.lastSuccess.updateUnsafe(task.lastSuccessAt / 1000, context)
    try {
      this.span?.attribute("polling.outcome", outcome)
      this.span?.end(timers.clock.currentTimeNanosUnsafe(), exit)
    } catch {
      // As above: a tracer that throws must not end the loop.
    }
    this.span = undefined
  }

  stopBegan(task: Task): void {
    if (task.outcome === undefined) this.signalledAt = task.timers.monotonic()
  }

  stopTimedOut(task: Task): void {
    this.metrics.stopTimeouts.updateUnsafe(1, task.context)
  }

  taskEnded(task: Task): void {
    if (this.signalledAt === undefined) return
    this.metrics.stopDuration.updateUnsafe((task.timers.monotonic() - this.signalledAt) / 1000, task.context)
  }
}
