// The metrics of one name. Effect's exporters send a name as it is, so it carries the suffix that Prometheus wants,
// and the `unit` attribute becomes the OpenTelemetry unit.
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"

export type Outcome = "success" | "failure" | "stopped"

export const NAME = "polling.name"

/** Within one metric registry, tasks with the same key share their series. */
export const seriesKey = (context: Context.Context<never>, name: string): string => {
  const attributes = Object.entries(Context.get(context, Metric.CurrentMetricAttributes))
  return JSON.stringify([name, attributes.toSorted(([a], [b]) => (a < b ? -1 : 1))])
}

const boundaries = [
  0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 1800, 3600, 7200, 14_400, 43_200
]

export interface Metrics {
  readonly name: string
  readonly runs: Readonly<Record<Outcome, Metric.Counter<number>>>
  readonly runDuration: Metric.Histogram<number>
  readonly lateness: Metric.Histogram<number>
  readonly lastSuccess: Metric.Gauge<number>
  readonly stopDuration: Metric.Histogram<number>
  readonly stopTimeouts: Metric.Counter<number>
  readonly missedMatches: Metric.Counter<number>
}

export const makeMetrics = (name: string): Metrics => {
  const inSeconds = { [NAME]: name, unit: "s" }
  const seconds = (id: string, description: string): Metric.Histogram<number> =>
    Metric.histogram(id, { description, boundaries, attributes: inSeconds })
  const runs = (outcome: Outcome): Metric.Counter<number> =>
    Metric.counter("polling_runs_total", {
      description: "Runs that have ended, by outcome.",
      incremental: true,
      attributes: { [NAME]: name, "polling.outcome": outcome, unit: "{run}" }
    })
  return {
    name,
    runs: { success: runs("success"), failure: runs("failure"), stopped: runs("stopped") },
    runDuration: seconds("polling_run_duration_seconds", "How long a run took."),
    lateness: seconds("polling_run_lateness_seconds", "How long after its due time a scheduled run began."),
    lastSuccess: Metric.gauge("polling_last_success_timestamp_seconds", {
      description: "When a run last succeeded, in Unix time. Before the first success, when polling began.",
      attributes: inSeconds
    }),
    stopDuration: seconds("polling_stop_duration_seconds", "How long a task took to end after its stop signal."),
    stopTimeouts: Metric.counter("polling_stop_timeouts_total", {
      description: "Runs that were still in flight at their shutdown deadline.",
      incremental: true,
      attributes: { [NAME]: name, unit: "{timeout}" }
    }),
    missedMatches: Metric.counter("polling_missed_matches_total", {
      description: "Matches of a cron that have had no finished run.",
      incremental: true,
      attributes: { [NAME]: name, unit: "{match}" }
    })
  }
}
