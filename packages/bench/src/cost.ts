// The cost of a task, beside the peers. Exits 1 if every round misses a target.
import { execFile, execFileSync } from "node:child_process"
import { cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { availableParallelism, cpus } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { parseArgs, promisify } from "node:util"
import { isRelease, releasedBuild } from "effect-polling-harness/released"
import { chart } from "./cost/chart.ts"
import { isName } from "./cost/contenders.ts"
import { summary } from "./cost/profile.ts"
import { scenarioTable, targetTables } from "./cost/report.ts"
import { type Figures, type Name, type Result, scriptOf, title, type Trial, YOUNG_MIB } from "./cost/sample.ts"
import { type Plan, plans } from "./cost/scenarios.ts"
import { outcomeOf, verdicts } from "./cost/targets.ts"

const allNames = [...new Set(Object.values(plans).flatMap(({ names }): ReadonlyArray<Name> => names))]

const USAGE = `npm run bench -- [--target WORDS] [--scenario NAME]... [--only NAME]... [--rounds COUNT]
                 [--release VERSION] [--profile] [--write]

  --target    measures only what the targets with these words need, such as "to croner" or "without a name"
  --scenario  one of: ${Object.keys(plans).join(", ")}. The default is all, or with --only the first that has the contender.
  --only      one of: ${allNames.join("; ")}
  --rounds    the most processes that a contender gets in a scenario. The default is 3, or 1 with --only.
  --release   measures an earlier release, such as 0.3.0, which it builds from the repository's history
  --profile   prints where the time goes in place of the figures, and leaves the CPU profiles in .tmp
  --write     puts the tables and the chart of a whole run into docs/performance.md`

const refuse = (problem: string): never => {
  console.error(`${problem}\n\n${USAGE}`)
  process.exit(2)
}

const flags = (() => {
  try {
    return parseArgs({
      options: {
        target: { type: "string" },
        scenario: { type: "string", multiple: true },
        only: { type: "string", multiple: true },
        rounds: { type: "string" },
        release: { type: "string" },
        profile: { type: "boolean" },
        write: { type: "boolean" }
      }
    }).values
  } catch (error) {
    return refuse(error instanceof Error ? error.message : String(error))
  }
})()

const only = flags.only?.map(
  (name) => allNames.find((known) => known === name) ?? refuse(`No contender is named "${name}".`)
)
const rounds = Number(flags.rounds ?? (only ? 1 : 3))
if (!Number.isInteger(rounds) || rounds < 1) refuse("--rounds takes a whole number from 1.")
if (flags.profile && !only) refuse("--profile needs --only, to say of what.")
if (flags.write && (only || flags.scenario || flags.target !== undefined || flags.release !== undefined)) {
  refuse("--write needs a whole run of this checkout: leave out --only, --scenario, --target and --release.")
}

const planByKey = new Map<string, Plan>(Object.entries(plans))
const homeOf = (name: Name): Array<string> =>
  [...planByKey].flatMap(([key, { names }]) => (names.includes(name) ? [key] : [])).slice(0, 1)

const planned = [...new Set(flags.scenario ?? only?.flatMap(homeOf) ?? planByKey.keys())].map((key) => {
  const { atOnce = 1, names, scenario, settles } = planByKey.get(key) ?? refuse(`No scenario is named "${key}".`)
  // Whatever polls can take part in any scenario that measures runs.
  const able = only?.filter((name) => (scenario.measures === undefined ? isName(name) : names.includes(name)))
  return {
    key,
    atOnce,
    settles,
    scenario,
    samples: new Map((able ?? names).map((name): [Name, Array<Figures>] => [name, []]))
  }
})

if (flags.target !== undefined) {
  const targets = verdicts(planned, flags.target).flatMap(([, judged]) => judged)
  const needed = targets.flatMap(({ ratios }) => ratios.flatMap(({ sources }) => sources))
  if (needed.length === 0) {
    const all = verdicts(planned).flatMap(([, judged]) => judged.map(({ what }) => `\n  ${what}`))
    refuse(`No target has the words "${flags.target}". There are:${all.join("")}`)
  }
  for (const result of planned) {
    for (const name of result.samples.keys()) {
      if (!needed.some((source) => source[0] === result && source[1] === name)) result.samples.delete(name)
    }
  }
}

const chosen = planned.filter(({ samples }) => samples.size > 0)
if (chosen.length === 0) refuse("None of these contenders takes part in these scenarios.")

const inRepo = (path: string): string => fileURLToPath(new URL(`../../../${path}`, import.meta.url))

/** Puts a copy of this package where its imports find that release, and gives its folder. */
const besideRelease = (release: string): string => {
  if (!isRelease(release)) return refuse(`No release is named "${release}".`)
  const folder = join(releasedBuild(release), "packages/bench")
  for (const part of ["package.json", "src"])
    cpSync(inRepo(`packages/bench/${part}`), join(folder, part), { recursive: true })
  return folder
}

const bench = flags.release === undefined ? inRepo("packages/bench") : besideRelease(flags.release)

const measure = async (trial: Trial): Promise<Figures> => {
  const file = join(bench, `src/cost/${scriptOf(trial)}.ts`)
  const args = ["--expose-gc", `--min-semi-space-size=${YOUNG_MIB}`, file, JSON.stringify(trial)]
  const env = { ...process.env, NODE_COMPILE_CACHE: inRepo(".tmp/compile-cache") }
  try {
    return JSON.parse((await promisify(execFile)(process.execPath, args, { env, timeout: 120_000 })).stdout)
  } catch (error) {
    // A figure that is missing misses its targets, and the other figures are still worth having.
    console.error(`"${trial.name}" has failed, or has taken over two minutes.`, String(error))
    process.exitCode = 1
    return {}
  }
}

const profileAll = async (): Promise<void> => {
  mkdirSync(inRepo(".tmp"), { recursive: true })
  for (const { key, samples, scenario } of chosen) {
    for (const name of samples.keys()) {
      const profile = inRepo(`.tmp/${key}-${name.replace(/\W+/g, "-")}.cpuprofile`)
      // Tasks are asleep for most of a window, so a longer one is needed for enough samples.
      await measure({ ...scenario, window: 3 * scenario.window, name, profile })
      console.log(`### ${name}, ${title(scenario)}\n\n${summary(JSON.parse(readFileSync(profile, "utf8")))}\n`)
      console.error(`The profile is in ${profile}`)
    }
  }
}

const PAGE = inRepo("docs/performance.md")

/** The place in the page for a scenario's table, the targets or the machine. */
const placeOf = (key: string): RegExp => new RegExp(`(?<=<!-- figures: ${key} -->)[^]*?(?=<!-- end of figures -->)`)

for (const key of flags.write ? ["machine", ...planByKey.keys(), "targets"] : []) {
  if (!placeOf(key).test(readFileSync(PAGE, "utf8")))
    refuse(`docs/performance.md has no place for the figures of "${key}".`)
}

const write = (parts: ReadonlyMap<string, string>, main: Result): void => {
  let page = readFileSync(PAGE, "utf8")
  for (const [key, text] of parts) page = page.replace(placeOf(key), () => `\n\n${text}\n\n`)
  writeFileSync(PAGE, page)
  execFileSync(process.execPath, [inRepo("node_modules/oxfmt/bin/oxfmt"), PAGE], { cwd: inRepo("") })
  writeFileSync(inRepo("docs/performance.svg"), chart(main))
}

const measureAll = async (): Promise<void> => {
  // A round takes in every scenario and contender, so that a slow spell of the machine spoils one sample of a few.
  for (let round = 1; round <= rounds; round++) {
    for (const { atOnce, samples, scenario, settles } of chosen) {
      console.error(`Round ${round} of ${rounds}: ${title(scenario)}`)
      const queue = samples.entries()
      const takeTurns = async (): Promise<void> => {
        for (const [name, taken] of queue) {
          if (settles === undefined || !taken.some(settles)) taken.push(await measure({ ...scenario, name }))
        }
      }
      await Promise.all(Array.from({ length: Math.min(atOnce, availableParallelism()) }, takeTurns))
    }
  }
  const machine = `Node ${process.versions.node}, ${availableParallelism()} cores of ${cpus()[0]?.model}`
  const parts = new Map([
    ["machine", `Measured on ${machine}, in ${rounds} ${rounds === 1 ? "round" : "rounds"}.`],
    ...chosen.map((result) => [result.key, scenarioTable(result)] as const),
    ["targets", targetTables(chosen, flags.target)]
  ])
  console.log(Array.from(parts.values()).join("\n\n"))
  if (flags.write && chosen[0] !== undefined) write(parts, chosen[0])
  const outcomes = verdicts(chosen, flags.target).flatMap(([, judged]) => judged.map(outcomeOf))
  if (outcomes.includes("missed")) process.exitCode = 1
}

await (flags.profile ? profileAll() : measureAll())
