// Scrapes the metrics of real tasks once a minute, and has promtool run the shipped rules over what it got.
import { Effect, Exit, Layer, Metric, Scope } from "effect"
import { program } from "effect-polling-harness/needs"
import { PrometheusMetrics } from "effect/observability"
import { TestClock } from "effect/testing"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { exec, inRepo } from "../support/exec.ts"

export const MINUTE = 60_000
export const HOUR = 60 * MINUTE

/** `passMinute` moves the clock of the tasks. The scrape of minute 0 comes with the first `pass`. */
export const makePrometheus = (passMinute = TestClock.adjust(MINUTE)) => {
  const targets = new Map()
  const series = new Map()
  let [minute, instances] = [0, 0]

  const scrape = Effect.gen(function* () {
    for (const [instance, registry] of targets) {
      const text = yield* Effect.provideService(PrometheusMetrics.format(), Metric.MetricRegistry, registry)
      for (const [, head, value] of text.matchAll(/^(\w+(?<!_bucket)\{.*)\} (\S+)$/gm)) {
        const name = `${head},job="app",instance="${instance}"}`
        series.set(name, Object.assign(series.get(name) ?? [], { [minute]: value }))
      }
    }
    minute++
  })

  /** A process with metrics of its own. After `die` it answers no scrape. */
  const target = () => {
    const [instance, registry] = [`pod-${++instances}`, new Map()]
    targets.set(instance, registry)
    return {
      layer: Layer.succeed(Metric.MetricRegistry)(registry),
      die: Effect.sync(() => targets.delete(instance))
    }
  }

  /** Starts `app` as a process, in a scope of its own. */
  const start = Effect.fnUntraced(function* (app) {
    const { die, layer } = target()
    const scope = yield* Scope.fork(yield* Effect.scope)
    const made = yield* app.pipe(Scope.provide(scope), Effect.provide(layer))
    return { made, exit: Effect.andThen(die, Scope.close(scope, Exit.void)) }
  })

  /** Goes on until it is `end`, in minutes, and that minute is yet to be scraped. */
  const until = Effect.fnUntraced(function* (end) {
    for (let left = end - minute; left > 0; left--) yield* Effect.andThen(scrape, passMinute)
  })

  /** Each of `alerts` is `[alert, name, first, last]`: it fires in just those minutes, and no other alert ever does. */
  const expect = (alerts) =>
    Effect.promise(async () => {
      const firing = 'ALERTS{alertstate="firing"}'
      const check = (over, valueOf) => ({
        expr: `sum by (alertname, polling_name) (${over})`,
        eval_time: `${minute - 1}m`,
        exp_samples: alerts.map(([alert, name, first, last]) => ({
          labels: `{alertname="Polling${alert}",polling_name="${name}"}`,
          value: valueOf(first, last)
        }))
      })
      const minutes = `(timestamp(${firing}) / 60)[${minute}m:1m]`
      const test = {
        interval: "1m",
        // Prometheus marks a series as stale at the first scrape that lacks it.
        input_series: Array.from(series, ([name, values]) => ({
          series: name,
          values: Array.from({ length: minute }, (_, i) => values[i] ?? (values[i - 1] ? "stale" : "_")).join(" ")
        })),
        promql_expr_test: [
          check(`min_over_time(${minutes})`, (first) => first),
          check(`max_over_time(${minutes})`, (_, last) => last),
          check(`count_over_time(${firing}[${minute}m])`, (first, last) => last - first + 1)
        ]
      }
      const folder = mkdtempSync(join(tmpdir(), "effect-polling-rules-"))
      const file = join(folder, "test.yml")
      const rules = { rule_files: [inRepo("docs/prometheus-rules.yml")], evaluation_interval: "1m", tests: [test] }
      writeFileSync(file, JSON.stringify(rules))
      await exec(program("promtool"), ["test", "rules", file]).finally(() => rmSync(folder, { recursive: true }))
    })

  /** The last value that was scraped of a metric, for one name. */
  const latest = (metric: string, name: string) =>
    Number(
      Array.from(series)
        .find(([head]) => head.startsWith(`${metric}{`) && head.includes(`"${name}"`))?.[1]
        .at(-1)
    )

  return { expect, latest, start, target, until }
}
