// The long run of the laws: `npm run test:laws -- [--host NAME] [--law NAME] [--seed N] [--cases N]`.
import { parseArgs } from "node:util"
import { breachOf, type Case, HOSTS, LAWS, PAIRS, programOf, reportOn, showProgram } from "./check.ts"

const USAGE = `Usage: npm run test:laws -- [--host NAME] [--law NAME] [--seed N] [--cases N] [--show N]
  --host NAME   memory (the default), clusters, or one of ${Object.keys(HOSTS).join(", ")}
  --law NAME    one of ${Object.keys(LAWS).join(", ")} (default: all)
  --seed N      the first seed (default: 0); without --cases, that seed alone
  --cases N     how many seeds, dealt in turn to the hosts and laws (default: 100000 in memory, else 5000)
  --show N      how many failures of each host and law to shrink and print (default: 1)`

const refuse = (message: string): never => {
  console.error(`${message}\n${USAGE}`)
  return process.exit(2)
}

const readOptions = () => {
  const options = Object.fromEntries(["host", "law", "seed", "cases", "show"].map((name) => [name, { type: "string" }]))
  try {
    return parseArgs({ options }).values as Record<string, string | undefined>
  } catch (error) {
    return refuse(error.message)
  }
}

const { host = "memory", law, ...numbers } = readOptions()
const whole = (name: string, otherwise: number): number => {
  const text = numbers[name] ?? `${otherwise}`
  return /^\d{1,9}$/.test(text) ? Number(text) : refuse(`--${name} must be a whole number, not "${text}".`)
}

const pairs = PAIRS.filter(
  (pair) =>
    [pair.host, HOSTS[pair.host].isCluster ? "clusters" : "memory"].includes(host) && (law ?? pair.law) === pair.law
)
if (pairs.length === 0) refuse(`There is nothing to check for --host ${host}${law ? ` --law ${law}` : ""}.`)
const [first, show] = [whole("seed", 0), whole("show", 1)]
const cases = whole("cases", numbers.seed ? 1 : HOSTS[pairs[0]!.host].isCluster ? 5000 : 100_000)

// Most errors here are failures that a program has asked for, and their stacks only cost time.
if (cases > 1) Error.stackTraceLimit = 0

const tallies = pairs.map((pair) => ({ ...pair, played: 0, millis: 0, failed: [] as Array<number> }))
for (let seed = first; seed < first + cases; seed++) {
  const tally = tallies[seed % tallies.length]!
  const each: Case = { host: tally.host, law: tally.law, seed }
  if (cases === 1) console.log(showProgram(programOf(each)))
  const before = process.cpuUsage()
  const breach = await breachOf(each)
  const { system, user } = process.cpuUsage(before)
  tally.played++
  tally.millis += (system + user) / 1000
  if (breach !== undefined && tally.failed.push(seed) <= show) console.log(`\n${await reportOn(each)}\n`)
}

for (const { failed, host, law, millis, played } of tallies.filter(({ played }) => played > 0)) {
  const seeds = failed.length === 0 ? "" : `: ${failed.slice(0, 12).join(" ")}${failed.length > 12 ? " …" : ""}`
  const cost = `${(millis / played).toFixed(1)} ms each`
  console.log(`${host.padEnd(9)} ${law.padEnd(10)} ${cost.padStart(14)}, ${failed.length} of ${played} failed${seeds}`)
}
// A task that a failing case has left behind would keep the process alive.
process.exit(tallies.some(({ failed }) => failed.length > 0) ? 1 : 0)
