// The results as Markdown: a table for each scenario, and the targets.
import type { Name } from "./contenders.ts"
import { figure, median, type Result, type Sample, title, valuesOf } from "./sample.ts"

const table = (head: ReadonlyArray<string>, rows: ReadonlyArray<ReadonlyArray<string>>): string =>
  [head, head.map((_, column) => (column === 0 ? "---" : "--:")), ...rows]
    .map((row) => `| ${row.join(" | ")} |`)
    .join("\n")

const scenarioTable = (result: Result): string => {
  const rows = Array.from(result.samples.keys(), (name) => {
    const mid = (field: keyof Sample): string => figure(median(result, name, field))
    const ranged = (field: keyof Sample): string => {
      const values = valuesOf(result, name, field)
      return `${mid(field)} (${figure(Math.min(...values))}–${figure(Math.max(...values))})`
    }
    const late = `${mid("lateP50")} / ${mid("lateP99")}`
    const stopOne = `${mid("stopOneP50")} / ${mid("stopOneP99")}`
    return [
      name,
      ranged("cpuPerRun"),
      mid("heapPerTask"),
      mid("runsDone"),
      late,
      mid("startOne"),
      stopOne,
      ranged("stopAll")
    ]
  })
  const head = ["", "CPU/run µs", "heap/task B", "runs %", "late ms", "start µs", "stop one µs", "stop all ms"]
  return `### ${title(result.scenario)}\n\n${table(head, rows)}`
}

export interface Verdict {
  readonly what: string
  readonly limit: number
  /** One for each scenario that the target applies to. */
  readonly ratios: ReadonlyArray<number>
}

export const isMet = ({ limit, ratios }: Verdict): boolean => ratios.every((ratio) => ratio <= limit)

/** The targets that these results can speak to. */
export const verdicts = (results: ReadonlyArray<Result>): Array<Verdict> => {
  const fewest = Math.min(...results.map(({ scenario }) => scenario.tasks))
  const small = results.filter(({ scenario }) => scenario.tasks === fewest)

  const toIdiom = (what: string, name: Name, field: keyof Sample, limit: number, among = results): Verdict => ({
    what: `${name}: ${what}, to the idiom`,
    limit,
    ratios: among.map((result) => median(result, name, field) / median(result, "Effect idiom", field))
  })
  const atScale = (what: string, name: Name, field: keyof Sample): Verdict => ({
    what: `${name}: ${what}, many tasks to few`,
    limit: 1.5,
    ratios: small.flatMap((few) => {
      const perTask = (result: Result): number =>
        median(result, name, field) / (field === "stopAll" ? result.scenario.tasks : 1)
      const many = results.find(({ scenario }) => scenario.tasks > fewest && scenario.spread === few.scenario.spread)
      return many === undefined ? [] : [perTask(many) / perTask(few)]
    })
  })

  return [
    ...(["PollingTask", "PollingGroup"] as const).flatMap((name) => [
      toIdiom("CPU per run", name, "cpuPerRun", 0.35),
      toIdiom("heap per task", name, "heapPerTask", 0.4),
      toIdiom("stop one sleeper", name, "stopOneP50", 1),
      atScale("CPU per run", name, "cpuPerRun"),
      atScale("heap per task", name, "heapPerTask")
    ]),
    toIdiom(`stop ${fewest.toLocaleString("en")}`, "PollingGroup", "stopAll", 0.25, small),
    atScale("add", "PollingGroup", "startOne"),
    atScale("remove", "PollingGroup", "stopOneP50"),
    atScale("close, per task", "PollingGroup", "stopAll")
  ].filter(({ ratios }) => ratios.length > 0 && !ratios.some(Number.isNaN))
}

export const report = (results: ReadonlyArray<Result>): string => {
  const rows = verdicts(results).map((verdict) => [
    verdict.what,
    verdict.ratios.map((ratio) => ratio.toFixed(2)).join(", "),
    String(verdict.limit),
    isMet(verdict) ? "yes" : "**no**"
  ])
  const targets = `### Targets\n\n${table(["ratio of medians", "by scenario", "at most", "met"], rows)}`
  return [...results.map(scenarioTable), targets].join("\n\n")
}
