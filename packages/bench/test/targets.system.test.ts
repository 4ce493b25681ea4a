// That each kind of target judges the right figures, and that a burst is measured.
import { execFileSync, spawnSync } from "node:child_process"
import { fileURLToPath } from "node:url"
import { assert, it } from "vitest"
import { targetTables } from "../src/cost/report.ts"
import type { Figures, Name, Scenario, Trial } from "../src/cost/sample.ts"
import { plans } from "../src/cost/scenarios.ts"
import { verdicts } from "../src/cost/targets.ts"

const result = (scenario: Scenario, figures: Partial<Record<Name, Figures>>) => ({
  scenario,
  samples: new Map(Object.entries(figures).map(([name, sample]) => [name as Name, [sample]]))
})

const measure = (script: string, trial: Trial) => {
  const file = fileURLToPath(new URL(`../src/cost/${script}`, import.meta.url))
  return JSON.parse(String(execFileSync(process.execPath, ["--expose-gc", file, JSON.stringify(trial)])))
}

it("a task with options is judged against the full idiom, and a figure that is missing meets no target", () => {
  const text = targetTables([
    result(plans.main.scenario, {
      "Effect idiom": { cpuPerRun: 10 },
      "full idiom": { cpuPerRun: 20, heapPerTask: 6000 },
      PollingTask: { cpuPerRun: 3.8 },
      "PollingTask, guarded": { cpuPerRun: 7 }
    })
  ])
  assert.include(text, "| PollingTask: CPU per run, to the idiom | 0.38 | 0.4 | yes |")
  assert.include(text, "| PollingTask, guarded: CPU per run, to the full idiom | 0.35 | 0.3 | **no** |")
  assert.include(text, "| PollingTask, guarded: heap per task, to the full idiom | NaN | 0.4 | **no** |")
})

it("the bare fiber is the measure only at 100,000 tasks", () => {
  const figures = (cpuPerRun: number) => ({ "bare fiber": { cpuPerRun: 1 }, PollingTask: { cpuPerRun } })
  const text = targetTables([result(plans.sync.scenario, figures(3)), result(plans.many.scenario, figures(1.9))])
  assert.include(text, "| PollingTask: CPU per run at 100,000, to the bare fiber | 1.90 | 2 | yes |")
})

it("a hold may last 20 ms, or a tenth of a longer burst", () => {
  const judge = (hold: number, burst: number) =>
    targetTables([result(plans.burst.scenario, { PollingTask: { hold, burst } })])
  assert.include(judge(19, 50), "| 0.95 | 1 | yes |")
  assert.include(judge(21, 50), "| 1.05 | 1 | **no** |")
  assert.include(judge(45, 500), "| 0.90 | 1 | yes |")
})

it("the default run speaks to every target", () => {
  const all = Object.values(plans).map(({ names, scenario }) =>
    result(scenario, Object.fromEntries(names.map((name) => [name, {}])))
  )
  assert.deepStrictEqual(
    verdicts(all).map(([, judged]) => judged.length),
    [13, 13, 4, 2, 41]
  )
})

it("asynchronous runs are counted, and a burst ends when every task has run", () => {
  const trial = { name: "PollingTask", tasks: 20, interval: 20, awaits: true, spread: false, warmUp: 0 } as const
  assert.isAbove(measure("measure.ts", { ...trial, window: 400 }).runsDone, 0)
  const { burst, hold } = measure("burst.ts", { ...trial, window: 0, bursts: 1 })
  assert.isAbove(hold, 0)
  assert.isAtMost(hold, burst)
})

it("a target is missed only if every round misses it, and is level if it lies within their range", () => {
  const judge = (...named: Array<number>) => {
    const samples = new Map<Name, Array<Figures>>([
      ["PollingTask, guarded", [10, 20, 10].map((cpuPerRun) => ({ cpuPerRun }))],
      ["PollingTask, named", named.map((cpuPerRun) => ({ cpuPerRun }))]
    ])
    return targetTables([{ scenario: plans.main.scenario, samples }], "without a name")
  }
  assert.include(judge(14, 30, 13), "| 1.40 (1.30–1.50) | 1.5 | yes |")
  assert.include(judge(14, 32, 13), "| 1.40 (1.30–1.60) | 1.5 | level |")
  assert.include(judge(16, 30, 17), "| 1.70 (1.50–1.70) | 1.5 | level |")
  assert.include(judge(16, 31, 17), "| 1.70 (1.55–1.70) | 1.5 | **no** |")
  assert.include(judge(14, NaN, 13), "| 1.5 | **no** |")
})

it("a cron's start is judged against croner's, and its heap against 3,000 bytes", () => {
  const figures = { croner: { startCpu: 200 }, "Cadence.cron": { startCpu: 40, heapPerTask: 3300 } }
  const text = targetTables([result(plans.crons.scenario, figures)])
  assert.include(text, "| Cadence.cron: CPU to start one, to croner | 0.20 | 0.25 | yes |")
  assert.include(text, "| Cadence.cron: heap per task, to 3,000 bytes | 1.10 | 1 | **no** |")
})

it("--target measures one comparison alone, and lists the targets if none has its words", () => {
  const file = fileURLToPath(new URL("../src/cost.ts", import.meta.url))
  const bench = (words: string) =>
    spawnSync(process.execPath, [file, "--target", words, "--rounds", "1"], { encoding: "utf8" })
  const rows = bench("to 3,000 bytes").stdout.match(/^\| \w.*/gm)
  assert.lengthOf(rows!, 3)
  assert.match(rows![0], /^\| Cadence.cron \| [\d,.]+ \| [\d,]+ \|$/)
  assert.match(bench("nothing").stderr, /No target has the words[^]*to croner/)
}, 60_000)

it("both ways to follow rows are measured, and the one by whole rows may cost twice the other", () => {
  for (const name of plans.rows.names) {
    assert.isAtLeast(measure("reconcile.ts", { ...plans.rows.scenario, tasks: 100, name }).reconcileCpu, 0)
  }
  const figures = { reconcile: { reconcileCpu: 10 }, reconcileBy: { reconcileCpu: 21 } }
  assert.include(targetTables([result(plans.rows.scenario, figures)]), "to reconcile | 2.10 | 2 | **no** |")
}, 60_000)

it("the page is measured, and its costliest request may cost twice a report", () => {
  assert.isAbove(measure("page.ts", { ...plans.page.scenario, tasks: 100, name: "PollingAdmin" }).pageCpu, 0)
  const text = targetTables([result(plans.page.scenario, { PollingAdmin: { pageCpu: 19, reportCpu: 10 } })])
  assert.include(text, "to a report | 1.90 | 2 | yes |")
}, 60_000)
