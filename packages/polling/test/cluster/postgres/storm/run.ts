// The long storm. A deck is one blow of each kind, and takes about a minute.
//
//   npm run test:storm [-- --seed 7 --decks 20 --pooler]
import { NodeRuntime } from "@effect/platform-node"
import { Effect } from "effect"
import { randomInt } from "node:crypto"
import { mkdirSync, writeFileSync } from "node:fs"
import { parseArgs } from "node:util"
import { plan } from "./plan.ts"
import { storm } from "./storm.ts"

const readArguments = () => {
  try {
    const { values } = parseArgs({
      options: { seed: { type: "string" }, decks: { type: "string" }, pooler: { type: "boolean" } }
    })
    const [seed, decks] = [Number(values.seed ?? randomInt(1e6)), Number(values.decks ?? 20)]
    if (Number.isInteger(seed) && Number.isInteger(decks) && decks > 0) return { seed, decks, pooler: values.pooler }
    throw new Error(`Invalid arguments: ${process.argv.slice(2).join(" ")}`)
  } catch (error) {
    console.error(`${error.message}\nGive --seed a whole number, and --decks a whole number from 1.`)
    process.exit(2)
  }
}

const { decks, pooler, seed } = readArguments()

Effect.gen(function* () {
  console.log(`Seed ${seed}, ${decks} decks`)
  const rounds = yield* plan(seed, decks)
  const { broken, events, history } = yield* storm(rounds, (line) => console.log(Date.now(), line), { pooler })
  const outcomes = Map.groupBy(history.runs.values(), (run) => run.outcome ?? "unfinished")
  const counts = Array.from(outcomes, ([outcome, runs]) => `${runs.length} ${outcome}`)
  console.log(`Seed ${seed}: ${history.commands.length} commands, ${history.runs.size} runs (${counts.join(", ")})`)
  if (broken.length === 0) return console.log("Every promise was kept.")

  const file = `.tmp/storm-${seed}.jsonl`
  mkdirSync(".tmp", { recursive: true })
  writeFileSync(file, [...events, ...history.commands].map((each) => `${JSON.stringify(each)}\n`).join(""))
  console.error(
    [...broken.slice(0, 20), `${broken.length} promises were broken. The history is in ${file}.`].join("\n")
  )
  process.exitCode = 1
}).pipe(NodeRuntime.runMain)
