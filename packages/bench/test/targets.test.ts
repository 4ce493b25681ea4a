// That each kind of target judges the right figures, and that a burst is measured.
import { execFileSync } from "node:child_process"
import { fileURLToPath } from "node:url"
import { assert, it } from "vitest"
import type { Name } from "../src/cost/contenders.ts"
import { report } from "../src/cost/report.ts"
import type { Figures, Scenario, Trial } from "../src/cost/sample.ts"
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
  const text = report([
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
  const text = report([result(plans.sync.scenario, figures(3)), result(plans.many.scenario, figures(1.9))])
  assert.include(text, "| PollingTask: CPU per run at 100,000, to the bare fiber | 1.90 | 2 | yes |")
})

it("a hold may last 20 ms, or a tenth of a longer burst", () => {
  const judge = (hold: number, burst: number) =>
    report([result(plans.burst.scenario, { PollingTask: { hold, burst } })])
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
    [11, 13]
  )
})

it("asynchronous runs are counted, and a burst ends when every task has run", () => {
  const trial = { name: "PollingTask", tasks: 20, interval: 20, awaits: true, spread: false, warmUp: 0 } as const
  assert.isAbove(measure("measure.ts", { ...trial, window: 400 }).runsDone, 0)
  const { burst, hold } = measure("burst.ts", { ...trial, window: 0, bursts: 1 })
  assert.isAbove(hold, 0)
  assert.isAtMost(hold, burst)
})
