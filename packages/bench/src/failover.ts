// How long polling stands still when its replica goes: both set-ups beside a plain loop in a bare Singleton.
//
//   npm run bench:failover [-- trials]
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect } from "effect"
import { availableParallelism, loadavg } from "node:os"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { FAILOVER_LIMIT, failovers } from "./cluster/failover.ts"
import { median, summary } from "./cluster/figures.ts"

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
      const ratio = median(times) / median(bare)
      if (ratio > FAILOVER_LIMIT) process.exitCode = 1
      const verdict = `ratio ${ratio.toFixed(2)}, ${ratio > FAILOVER_LIMIT ? "over" : "within"} ${FAILOVER_LIMIT}`
      yield* Console.log(`  ${subjects[index + 1]?.padEnd(15)} ${summary(times, "ms")}  ${verdict}`)
    }
  }
})

NodeRuntime.runMain(Effect.scoped(program))
