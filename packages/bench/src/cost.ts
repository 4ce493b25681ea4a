// The cost of a task, beside the peers. Exits 1 if a target is missed.
import { execFileSync } from "node:child_process"
import { readFileSync, writeFileSync } from "node:fs"
import { availableParallelism, cpus } from "node:os"
import { fileURLToPath } from "node:url"
import { parseArgs } from "node:util"
import { chart } from "./cost/chart.ts"
import { contenders, type Name } from "./cost/contenders.ts"
import { isMet, report, verdicts } from "./cost/report.ts"
import { type Result, type Sample, type Scenario, title, type Trial } from "./cost/sample.ts"

const USAGE = `npm run bench -- [--rounds 3] [--only NAME]... [--tasks COUNT] [--write]

  --rounds  how many processes each contender gets in each scenario
  --only    one of: ${Object.keys(contenders).join("; ")}
  --tasks   one size, in place of 10000 and 100000
  --write   puts the tables and the chart into docs/performance.md`

const refuse = (problem: string): never => {
  console.error(`${problem}\n\n${USAGE}`)
  process.exit(2)
}

const flags = (() => {
  try {
    return parseArgs({
      options: {
        rounds: { type: "string", default: "3" },
        only: { type: "string", multiple: true },
        tasks: { type: "string" },
        write: { type: "boolean" }
      }
    }).values
  } catch (error) {
    return refuse(error instanceof Error ? error.message : String(error))
  }
})()

const count = (flag: string, text: string, least: number): number =>
  Number.isInteger(Number(text)) && Number(text) >= least
    ? Number(text)
    : refuse(`--${flag} takes a whole number from ${least}.`)

const isName = (name: string): name is Name => Object.hasOwn(contenders, name)

const rounds = count("rounds", flags.rounds, 1)
const names = (flags.only ?? Object.keys(contenders)).map((name) =>
  isName(name) ? name : refuse(`No contender is named "${name}".`)
)
const sizes = flags.tasks === undefined ? [10_000, 100_000] : [count("tasks", flags.tasks, 500)]

// Every size asks for the same 50,000 runs a second.
const scenarios: Array<Scenario> = sizes.flatMap((tasks) => {
  const interval = Math.round(tasks / 50)
  return [false, true].map((spread) => ({
    tasks,
    interval,
    spread,
    warmUp: 4000,
    window: interval * Math.ceil(3000 / interval)
  }))
})

const measure = (trial: Trial): Sample => {
  const file = fileURLToPath(new URL("./cost/measure.ts", import.meta.url))
  return JSON.parse(execFileSync(process.execPath, ["--expose-gc", file, JSON.stringify(trial)], { encoding: "utf8" }))
}

const results: Array<Result> = scenarios.map((scenario) => {
  const samples = new Map(names.map((name): [Name, Array<Sample>] => [name, []]))
  // Interleaved, so that a slow spell of the machine falls on all contenders alike.
  for (let round = 1; round <= rounds; round++) {
    console.error(`${title(scenario)}: round ${round} of ${rounds}`)
    for (const name of names) samples.get(name)?.push(measure({ ...scenario, name }))
  }
  return { scenario, samples }
})

const machine = `Node ${process.versions.node}, ${availableParallelism()} cores of ${cpus()[0]?.model}, ${rounds} rounds.`
const text = `${machine}\n\n${report(results)}`
console.log(text)

if (flags.write && results[0] !== undefined) {
  const page = new URL("../../../docs/performance.md", import.meta.url)
  const figures = /(?<=<!-- figures -->)[^]*(?=<!-- end of figures -->)/
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(figures, () => `\n\n${text}\n\n`)
  )
  writeFileSync(new URL("performance.svg", page), chart(results[0]))
}
if (!verdicts(results).every(isMet)) process.exitCode = 1
