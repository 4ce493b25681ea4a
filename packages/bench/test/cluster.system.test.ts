// That the cluster's benchmark works. What it measures is its own to judge.
import { spawnSync } from "node:child_process"
import { fileURLToPath } from "node:url"
import { assert, it } from "vitest"
import { isMet, outcomeOf, type Result } from "../src/cluster/rows.ts"

const bench = (...args: Array<string>) =>
  spawnSync(process.execPath, [fileURLToPath(new URL("../src/cluster.ts", import.meta.url)), ...args], {
    encoding: "utf8"
  })

it(
  "it measures one row with few keys, and its exit code is the verdict",
  { tags: ["postgres"], timeout: 180_000 },
  () => {
    const { status, stderr, stdout } = bench("--keys", "200", "--trials", "1", "--only", "throughput")
    const row = /^\| Runs, .* a second.* \| graphile-worker: \d.* \| at least 1 \| (yes|\*\*no\*\*) \|/m.exec(stdout)
    assert.isNotNull(row, stdout + stderr)
    assert.strictEqual(status, row[1] === "yes" ? 0 : 1)
  }
)

it("it names the rows when it is given one that it does not have", () => {
  const { status, stderr } = bench("--only", "speed")
  assert.include(stderr, 'Invalid --only: "speed". Give one of start, throughput,')
  assert.strictEqual(status, 2)
})

it("a ratio is judged on the side that its target names, and one that is no number misses", () => {
  const verdicts = (limit) => [1, 2, 3, NaN, Infinity].map((ratio) => isMet({ limit, ratio } as Result))
  assert.deepStrictEqual(verdicts({ atLeast: 2 }), [false, true, true, false, false])
  assert.deepStrictEqual(verdicts({ atMost: 2 }), [true, true, false, false, false])
})

it("a target is missed only if every round misses it, and is level if some do", () => {
  const outcomes = (limit) =>
    [
      [1, 1.9],
      [1, 3],
      [2.1, 3],
      [2, NaN]
    ].map((rounds) => outcomeOf({ limit, ratio: 2, rounds }))
  assert.deepStrictEqual(outcomes({ atLeast: 2 }), ["missed", "level", "met", "missed"])
  assert.deepStrictEqual(outcomes({ atMost: 2 }), ["met", "level", "missed", "missed"])
})
