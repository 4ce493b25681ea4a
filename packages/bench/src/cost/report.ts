// The results as Markdown: a table for each scenario, and the targets.
import { OUTCOME_CELLS, showSpread } from "../verdict.ts"
import { type Field, figure, GROWTH, median, type Result, scriptOf, title, valuesOf } from "./sample.ts"
import { operations } from "./scaling/operations.ts"
import { MOST_GROWTH, outcomeOf, SCALING, scalingOf, type Verdict, verdicts } from "./targets.ts"

export const table = (head: ReadonlyArray<string>, rows: ReadonlyArray<ReadonlyArray<string>>): string =>
  [head, head.map((_, column) => (column === 0 ? "---" : "--:")), ...rows]
    .map((row) => `| ${row.join(" | ")} |`)
    .join("\n")

/** A column shows the medians of its fields, or one field's median with its range. */
type Column = readonly [head: string, fields: ReadonlyArray<Field>, ranged?: true]

const COST: ReadonlyArray<Column> = [
  ["CPU/run µs", ["cpuPerRun"], true],
  ["heap/task B", ["heapPerTask"]],
  ["runs %", ["runsDone"]],
  ["late ms", ["lateP50", "lateP99"]],
  ["start µs", ["startOne"]],
  ["stop one µs", ["stopOneP50", "stopOneP99"]],
  ["stop all ms", ["stopAll"], true]
]

const BURST: ReadonlyArray<Column> = [
  ["longest hold ms", ["hold"], true],
  ["whole burst ms", ["burst"], true]
]

const COLUMNS: Record<Exclude<ReturnType<typeof scriptOf>, "scaling">, ReadonlyArray<Column>> = {
  measure: COST,
  burst: BURST,
  crons: [
    ["CPU to start one µs", ["startCpu"], true],
    ["heap/task B", ["heapPerTask"]]
  ],
  reconcile: [["CPU/call ms", ["reconcileCpu"], true]],
  page: [
    ["CPU/costliest request ms", ["pageCpu"], true],
    ["CPU/report ms", ["reportCpu"], true]
  ],
  names: [["heap/task B", ["heapPerTask"]]],
  bundle: [
    ["minified kB", ["minified"]],
    ["and gzipped kB", ["gzipped"]]
  ]
}

/** Each operation is a target of its own, so its figures and its verdict share a line. */
const scalingTable = (result: Result): string => {
  const verdicts = Array.from(result.samples.keys(), (name) => [name, scalingOf(result, name)] as const)
  const rows = verdicts.map(([name, verdict]) => [
    name,
    figure(operations.get(name)?.size ?? NaN),
    figure(median(result, name, "smallCpu")),
    figure(median(result, name, "largeCpu")),
    verdict.ratios.map(showSpread).join(", "),
    OUTCOME_CELLS[outcomeOf(verdict)]
  ])
  const head = ["", "N", "CPU at N ms", `at ${GROWTH} N ms`, "ratio", `at most ${MOST_GROWTH}`]
  return `### ${title(result.scenario)}\n\n${table(head, rows)}`
}

export const scenarioTable = (result: Result): string => {
  const script = scriptOf(result.scenario)
  if (script === "scaling") return scalingTable(result)
  const columns = COLUMNS[script]
  const rows = Array.from(result.samples.keys(), (name) => {
    const cell = ([, fields, ranged]: Column): string => {
      const medians = fields.map((field) => figure(median(result, name, field))).join(" / ")
      const values = fields.flatMap((field) => valuesOf(result, name, field))
      return ranged && values.length > 1
        ? `${medians} (${figure(Math.min(...values))}–${figure(Math.max(...values))})`
        : medians
    }
    return [name, ...columns.map(cell)]
  })
  return `### ${title(result.scenario)}\n\n${table(["", ...columns.map(([head]) => head)], rows)}`
}

const targetTable = ([heading, judged]: readonly [string, ReadonlyArray<Verdict>]): string => {
  const rows = judged.map((verdict) => [
    verdict.what,
    verdict.ratios.map(showSpread).join(", "),
    String(verdict.limit),
    OUTCOME_CELLS[outcomeOf(verdict)]
  ])
  return `### ${heading}\n\n${table(["ratio of medians", "by scenario", "at most", "met"], rows)}`
}

/** With `about`, it has only the targets whose words include that. */
export const targetTables = (results: ReadonlyArray<Result>, about?: string): string =>
  verdicts(results, about)
    .filter(([heading]) => heading !== SCALING)
    .map(targetTable)
    .join("\n\n")
