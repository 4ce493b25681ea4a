// The series that every run writes. `updateUnsafe` works out anew each time which series is meant, and these know.
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import type { Metrics, Outcome } from "./metrics.ts"

class Series {
  private readonly metric: Metric.Metric<number, unknown>
  private readonly context: Context.Context<never>
  private readonly registry: Metric.MetricRegistry
  private readonly key: string

  constructor(metric: Metric.Metric<number, unknown>, context: Context.Context<never>) {
    // The key is Effect's to choose, and an empty registry shows what it chooses.
    const empty: Metric.MetricRegistry = new Map()
    metric.valueUnsafe(Context.add(context, Metric.MetricRegistry, empty))
    this.metric = metric
    this.context = context
    this.registry = Context.get(context, Metric.MetricRegistry)
    this.key = empty.keys().next().value ?? ""
  }

  update(value: number): void {
    const series = this.registry.get(this.key)
    if (series === undefined) this.metric.updateUnsafe(value, this.context)
    else series.hooks.update(value, this.context)
  }
}

/** For one name, in one registry and under one set of attributes. Times are in milliseconds. */
export class Meters {
  readonly attributes: Metric.Metric.AttributeSet
  private readonly runs: Readonly<Record<Outcome, Series>>
  private readonly runDuration: Series
  private readonly lateness: Series
  private readonly lastSuccess: Series

  constructor(metrics: Metrics, registry: Metric.MetricRegistry, attributes: Metric.Metric.AttributeSet) {
    const context = Context.add(
      Context.make(Metric.MetricRegistry, registry),
      Metric.CurrentMetricAttributes,
      attributes
    )
    const of = (metric: Metric.Metric<number, unknown>): Series => new Series(metric, context)
    const { failure, stopped, success } = metrics.runs
    this.attributes = attributes
    this.runs = { success: of(success), failure: of(failure), stopped: of(stopped) }
    this.runDuration = of(metrics.runDuration)
    this.lateness = of(metrics.lateness)
    this.lastSuccess = of(metrics.lastSuccess)
  }

  runBegan(lateness: number): void {
    this.lateness.update(lateness / 1000)
  }

  /** `succeededAt` is by the wall clock. It is given for a success that tells how the task is doing now. */
  runEnded(outcome: Outcome, duration: number, succeededAt: number | undefined): void {
    this.runs[outcome].update(1)
    this.runDuration.update(duration / 1000)
    if (succeededAt !== undefined) this.lastSuccess.update(succeededAt / 1000)
  }
}

const made = new WeakMap<Metrics, WeakMap<Metric.MetricRegistry, Meters>>()

/** Tasks of one name share them, even if each has a context of its own. */
export const metersFor = (metrics: Metrics, context: Context.Context<never>): Meters => {
  const registry = Context.get(context, Metric.MetricRegistry)
  const attributes = Context.get(context, Metric.CurrentMetricAttributes)
  const byRegistry = made.get(metrics) ?? new WeakMap<Metric.MetricRegistry, Meters>()
  let meters = byRegistry.get(registry)
  if (meters?.attributes !== attributes) meters = new Meters(metrics, registry, attributes)
  made.set(metrics, byRegistry.set(registry, meters))
  return meters
}
