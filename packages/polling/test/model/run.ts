// The long run of the model-based test, on every core: `npm run test:model -- [--cases N] [--seed N]`.
import { once } from "node:events"
import { availableParallelism } from "node:os"
import { parseArgs } from "node:util"
import { isMainThread, parentPort, Worker } from "node:worker_threads"
import { checkSeed, fails, show } from "./check.ts"
import { generate } from "./generate.ts"

const USAGE = `Usage: npm run test:model -- [--cases N] [--seed N]
  --cases N   how many seeds to run, counting up from --seed (default: 1000000)
  --seed N    the first seed (default: 0); without --cases, replays that one seed and prints its trace`

const BATCH = 1000
const SEEDS = 2 ** 32

interface Batch {
  readonly from: number
  readonly to: number
}

const failuresIn = ({ from, to }: Batch): Array<number> =>
  Array.from({ length: to - from }, (_, index) => from + index).filter((seed) => fails(generate(seed)))

const readOptions = (): { seed: number; cases: number | undefined } => {
  const whole = (name: string, text: string, min: number): number => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) < SEEDS) return Number(text)
    throw new Error(`--${name} must be a whole number from ${min} to ${SEEDS - 1}, not "${text}".`)
  }
  try {
    const { cases, seed } = parseArgs({ options: { cases: { type: "string" }, seed: { type: "string" } } }).values
    const replay = seed !== undefined && cases === undefined
    return { seed: whole("seed", seed ?? "0", 0), cases: replay ? undefined : whole("cases", cases ?? "1000000", 1) }
  } catch (error) {
    console.error(`${error instanceof Error ? error.message : error}\n${USAGE}`)
    return process.exit(2)
  }
}

/** It goes on past a failure. Gives the report of the first seed that fails, and the list of them all. */
const runMany = async (first: number, cases: number): Promise<string | undefined> => {
  const end = first + cases
  let next = first
  let done = 0
  const failed: Array<number> = []
  const work = async (): Promise<void> => {
    const worker = new Worker(new URL(import.meta.url), { resourceLimits: { maxYoungGenerationSizeMb: 192 } })
    while (next < end) {
      const batch: Batch = { from: next, to: (next = Math.min(end, next + BATCH)) }
      worker.postMessage(batch)
      const [found] = await once(worker, "message")
      failed.push(...found)
      if (found.length > 0) console.log(`Failed: ${found.join(", ")}`)
      if ((done += batch.to - batch.from) % 100_000 === 0 && done < cases) console.log(`${done} cases`)
    }
    await worker.terminate()
  }
  await Promise.all(Array.from({ length: Math.min(availableParallelism(), Math.ceil(cases / BATCH)) }, work))
  const summary = `in ${Math.round(process.uptime())} s: seeds ${first} to ${end - 1}.`
  if (failed.length === 0) return void console.log(`${cases} cases passed ${summary}`)
  failed.sort((a, b) => a - b)
  const report = checkSeed(failed[0]!) ?? `Seed ${failed[0]} has passed on a second try.`
  return `${report}\n\n${failed.length} of ${cases} cases failed ${summary}\nThe seeds that fail: ${failed.join(", ")}`
}

if (isMainThread) {
  const { cases, seed } = readOptions()
  if (cases === undefined) console.log(show(generate(seed)))
  const failure = cases === undefined ? checkSeed(seed) : await runMany(seed, cases)
  if (failure !== undefined) {
    console.error(`\n${failure}`)
    // A task that a failing case has left behind would keep the process alive.
    process.exit(1)
  }
} else {
  // Most errors here are failures that a program has asked for, and their stacks only cost time.
  Error.stackTraceLimit = 0
  parentPort!.on("message", (batch: Batch) => parentPort!.postMessage(failuresIn(batch)))
}
