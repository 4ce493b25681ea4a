// The long run of the model-based test, on every core: `npm run test:model -- [--cases N] [--seed N]`.
import { once } from "node:events"
import { availableParallelism } from "node:os"
import { parseArgs } from "node:util"
import { isMainThread, parentPort, Worker } from "node:worker_threads"
import { checkSeed, show } from "./check.ts"
import { generate } from "./generate.ts"

const USAGE = `Usage: npm run test:model -- [--cases N] [--seed N]
  --cases N   how many seeds to run, counting up from --seed (default: 1000000)
  --seed N    the first seed (default: 0); without --cases, replays that one seed and prints its trace`

const BATCH = 2000
const SEEDS = 2 ** 32

interface Batch {
  readonly from: number
  readonly to: number
}

const firstFailure = ({ from, to }: Batch): string | undefined => {
  for (let seed = from; seed < to; seed++) {
    const failure = checkSeed(seed)
    if (failure !== undefined) return failure
  }
  return undefined
}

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

const runMany = async (first: number, cases: number): Promise<string | undefined> => {
  const end = first + cases
  let next = first
  let passed = 0
  let failure: string | undefined
  const work = async (): Promise<void> => {
    const worker = new Worker(new URL(import.meta.url))
    while (next < end && failure === undefined) {
      const batch: Batch = { from: next, to: (next = Math.min(end, next + BATCH)) }
      worker.postMessage(batch)
      const [found] = await once(worker, "message")
      failure ??= found ?? undefined
      if (failure === undefined && (passed += batch.to - batch.from) % 100_000 === 0 && passed < cases) {
        console.log(`${passed} cases`)
      }
    }
    await worker.terminate()
  }
  await Promise.all(Array.from({ length: Math.min(availableParallelism(), Math.ceil(cases / BATCH)) }, work))
  if (failure === undefined) {
    console.log(`${passed} cases passed in ${Math.round(process.uptime())} s: seeds ${first} to ${end - 1}.`)
  }
  return failure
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
  parentPort!.on("message", (batch: Batch) => parentPort!.postMessage(firstFailure(batch)))
}
