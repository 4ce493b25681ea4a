// What `ClusterPolling.layerSql` costs with many keys, on a throwaway PostgreSQL. It exits 1 if a target is missed in
// every round. One that only some rounds miss is "level".
//
//   npm run bench:cluster [-- --keys 10000 --only start --only heap --trials 3]
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect } from "effect"
import { availableParallelism, loadavg } from "node:os"
import { parseArgs } from "node:util"
import { whole } from "./cluster/figures.ts"
import { isMet, outcomeOf, rows } from "./cluster/rows.ts"
import { makeServer } from "./cluster/server.ts"
import { OUTCOME_CELLS, showSpread, spreadOf } from "./verdict.ts"

const readArguments = () => {
  const { values } = parseArgs({
    options: {
      keys: { type: "string", default: "100000" },
      trials: { type: "string", default: "3" },
      only: { type: "string", multiple: true, default: Object.keys(rows) }
    }
  })
  const [keys, trials] = [Number(values.keys), Number(values.trials)]
  if (!(keys > 0 && keys % 100 === 0)) throw new Error(`Invalid --keys: "${values.keys}". Give a multiple of 100.`)
  if (!(trials > 0 && trials % 1 === 0))
    throw new Error(`Invalid --trials: "${values.trials}". Give a whole number from 1.`)
  const unknown = values.only.find((name) => !Object.hasOwn(rows, name))
  if (unknown !== undefined)
    throw new Error(`Invalid --only: "${unknown}". Give one of ${Object.keys(rows).join(", ")}.`)
  return { keys, trials, chosen: Object.entries(rows).filter(([name]) => values.only.includes(name)) }
}

const program = Effect.fnUntraced(function* ({ chosen, keys, trials }: ReturnType<typeof readArguments>) {
  const server = yield* makeServer
  yield* Console.log(`${whole(keys)} keys. Node ${process.version}, ${availableParallelism()} cores.\n`)
  yield* Console.log("| what | `layerSql` | against | ratio | target | met | load |\n|---|---|---|---|---|---|---|")
  for (const [, row] of chosen) {
    for (const result of yield* row({ server, keys, trials })) {
      const { against, limit, measured, ratio, rounds = [ratio], what } = result
      if (!isMet(result)) process.exitCode = 1
      const target = "atLeast" in limit ? `at least ${limit.atLeast}` : `at most ${limit.atMost}`
      const verdict = [
        showSpread(spreadOf(ratio, rounds)),
        target,
        OUTCOME_CELLS[outcomeOf(result)],
        loadavg()[0]?.toFixed(1)
      ]
      yield* Console.log(`| ${[what, measured, against, ...verdict].join(" | ")} |`)
    }
  }
}, Effect.scoped)

try {
  NodeRuntime.runMain(program(readArguments()))
} catch (error) {
  console.error(error instanceof Error ? error.message : error)
  process.exitCode = 2
}
