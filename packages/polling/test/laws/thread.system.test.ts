// The first law on real worker threads: one that crashes between runs and is restarted has the runs of a plain task.
import { Effect } from "effect"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { assert, onTestFinished } from "vitest"
import { Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { bundledWorker, until } from "../support/workers.ts"
import { test } from "../thread/support.ts"
import { showProgram } from "./check.ts"
import { compare } from "./handOver.ts"
import { task } from "./memoryHosts.ts"
import { play } from "./play.ts"
import { compact, endOf, generate, MINUTE, type Program } from "./program.ts"
import { showTrace } from "./trace.ts"

const WORKER = bundledWorker("worker", new URL(".", import.meta.url))

const hourly = { kind: "cron", every: 60 } as const
const crashAt = (...times: Array<number>) => times.map((at) => ({ at, do: "handOver" }) as const)

const programs: Record<string, Program> = {
  "a cron's retries count for each match": {
    schedule: { ...hourly, backoff: { initial: 25, max: 25, times: 3 } },
    runs: [{ fails: true }],
    steps: crashAt(115)
  },
  "a backoff's waits grow, and end when they are used up": {
    schedule: { kind: "delay", every: 60, backoff: { initial: 1, max: 60, times: 3 } },
    runs: [{ fails: true }],
    steps: crashAt(2, 10)
  },
  "a fixed rate keeps its ticks while a retry waits": {
    schedule: { kind: "rate", every: 60, backoff: { initial: 7, max: 7 } },
    runs: [{}, { fails: true }, {}, {}, {}],
    steps: crashAt(63)
  },
  "a wait that an error has asked for stands": {
    schedule: { kind: "delay", every: 10, backoff: { initial: 1, max: 1, retryAfter: true } },
    runs: [{ fails: true, retryAfter: 50 }, {}],
    steps: crashAt(5)
  }
}

// A restarted worker waits its `initialDelay` again, and the owner's commands cannot keep time with the worker's machine.
for (let seed = 0; seed < Number(process.env.LAWS_THREAD_CASES ?? 6); seed++) {
  const { runs, schedule, steps } = generate(seed)
  programs[`seed ${seed}`] = { schedule, runs, steps: steps.filter((step) => step.do === "handOver") }
}

for (const [name, written] of Object.entries(programs)) {
  test(`a restart between runs changes none: ${name}`, function* () {
    const onTask = yield* Effect.promise(() => play({ ...written, steps: [], stops: true }, task))
    const isBetweenRuns = ({ at }) => !onTask.runs.some(({ end, start }) => start <= at * MINUTE && at * MINUTE <= end)
    const program = compact({
      ...written,
      steps: crashAt(
        ...written.steps
          .filter(isBetweenRuns)
          .map(({ at }) => at)
          .slice(0, 3)
      )
    })

    const folder = mkdtempSync(join(tmpdir(), "effect-polling-laws-"))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    const file = join(folder, "trace.json")
    writeFileSync(file, JSON.stringify({ now: 0, runs: [] }))
    yield* PollingThread.make(WORKER, { data: { file, program }, restart: 0, shutdown: Shutdown.interrupt })
    yield* until(() => new RegExp(`^{"now":${endOf(program)},.*\\]}$`).test(readFileSync(file, "utf8")))

    const onThread = { ...onTask, logs: [], runs: JSON.parse(readFileSync(file, "utf8")).runs }
    const breach = compare({ onTask, onThread })
    if (breach === undefined) return
    const traces = [onTask, onThread].map((trace) => showTrace(trace, breach.at))
    assert.fail([breach.what, showProgram(program), "on a task:", traces[0], "on a thread:", traces[1]].join("\n"))
  })
}
