// That the benchmark works. What it measures is its own to judge.
import { execFileSync } from "node:child_process"
import { fileURLToPath } from "node:url"
import { assert, it } from "vitest"
import { chart } from "../src/cost/chart.ts"
import { contenders } from "../src/cost/contenders.ts"
import { targetTables } from "../src/cost/report.ts"
import type { Result, Sample } from "../src/cost/sample.ts"

const scenario = { tasks: 20, interval: 20, spread: false, warmUp: 50, window: 400 }

for (const name of Object.keys(contenders)) {
  it(`${name} runs, is measured, and stops`, () => {
    const file = fileURLToPath(new URL("../src/cost/measure.ts", import.meta.url))
    const output = execFileSync(process.execPath, ["--expose-gc", file, JSON.stringify({ ...scenario, name })])
    const sample: Sample = JSON.parse(String(output))
    assert.isAbove(sample.runsDone, 0)
    assert.isTrue(Object.values(sample).every(Number.isFinite))
  })
}

it("the report judges ratios of medians, and the chart draws them to scale", () => {
  const samples = (cpu: Array<number>, heapPerTask: number) =>
    cpu.map((cpuPerRun) => ({ cpuPerRun, heapPerTask }) as Sample)
  const result: Result = {
    scenario,
    samples: new Map([
      ["Effect idiom", samples([10, 99, 9], 4000)],
      ["PollingTask", samples([3, 1, 50], 2000)]
    ])
  }
  assert.include(targetTables([result]), "| PollingTask: CPU per run, to the idiom | 0.30 (0.01–5.56) | 0.35 | level |")
  assert.include(targetTables([result]), "| PollingTask: heap per task, to the idiom | 0.50 | 0.43 | **no** |")
  assert.deepStrictEqual(
    Array.from(chart(result).matchAll(/width="(\d+)" height="16"/g), ([, width]) => Number(width)),
    [220, 66, 220, 110]
  )
})
