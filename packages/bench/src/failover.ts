// How long polling stands still when its replica goes: both set-ups beside a plain loop in a bare Singleton.
//
//   npm run bench:failover [-- trials]
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect } from "effect"
import { availableParallelism, loadavg } from "node:os"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { FAILOVER_LIMIT, failoverRatio, failovers } from "./cluster/failover.ts"
import { summary } from "./cluster/figures.ts"
import { judge, showSpread, spreadOf } from "./verdict.ts"

const trials = Number(process.argv[2] ?? 10)
if (!Number.isInteger(trials) || trials < 1) {
  console.error(`Invalid number of trials: ${JSON.stringify(process.argv[2])}. Give a whole number from 1.`)
  process.exit(2)
}

const subjects = ["bare singleton", "own Sharding", "layerSql"] as const

const program = Effect.gen(function* () {
  const { url } = yield* embeddedPostgres
  yield* Console.log(`Medians, with the range. Node ${process.version}, ${availableParallelism()} cores.`)

  for (const signal of ["SIGTERM", "SIGKILL"] as const) {
    const [bare = [], ...others] = yield* failovers({ url, signal, trials, subjects, keys: 0 })
    yield* Console.log(`${signal} ×${bare.length}, load ${loadavg()[0]?.toFixed(1)}`)
    yield* Console.log(`  ${subjects[0].padEnd(15)} ${summary(bare, "ms")}`)
    for (const [index, times] of others.entries()) {
      const { ratio, rounds } = failoverRatio(times, bare, trials)
      const spread = spreadOf(ratio, rounds)
      const outcome = judge(FAILOVER_LIMIT, [spread])
      if (outcome === "missed") process.exitCode = 1
      const verdict = `ratio ${showSpread(spread)}, at most ${FAILOVER_LIMIT}: ${outcome}`
      yield* Console.log(`  ${subjects[index + 1]?.padEnd(15)} ${summary(times, "ms")}  ${verdict}`)
    }
  }
})

NodeRuntime.runMain(Effect.scoped(program))
