// What the measuring processes share. Each takes a `Trial` as JSON in its first argument.
import { writeFileSync } from "node:fs"
import { setTimeout as sleep } from "node:timers/promises"
import { type Contender, contenders, isName } from "./contenders.ts"
import { type Figures, type Trial, YOUNG_MIB } from "./sample.ts"

export const trial: Trial = JSON.parse(process.argv[2] ?? "")

let stopped = false

/** The trial's contender, whose every run calls `onRun` with the number of its task. */
export const contenderFor = async (onRun: (index: number) => void): Promise<Contender> => {
  const work = (index: number): void => {
    // A contender must not look quick by leaving its tasks running.
    if (stopped) {
      console.error(`${trial.name} ran a task after it was stopped.`)
      process.exit(1)
    }
    onRun(index)
  }
  const request = async (index: number): Promise<void> => work(index)
  if (!isName(trial.name)) throw new Error(`${trial.name} does not poll.`)
  return contenders[trial.name]({ interval: trial.interval, awaits: trial.awaits ?? false, work, request })
}

/**
 * Writes to the whole young generation. The first write to a page costs a fault, and until all have been used, which
 * can take many seconds, that would count as the cost of a run.
 */
export const ageHeap = (): void => {
  const latest: Array<unknown> = []
  const filler = Array.from({ length: 1000 }, () => 0)
  // It has two halves, and an element takes 8 bytes.
  for (let used = 0; used < 2.2 * YOUNG_MIB * 2 ** 20; used += 8 * filler.length) latest[0] = filler.slice()
}

export const heapUsed = (): number => {
  if (globalThis.gc === undefined) throw new Error("Run node with --expose-gc.")
  globalThis.gc()
  globalThis.gc()
  return process.memoryUsage().heapUsed
}

/** The microseconds that all the process's threads spend until `action` has ended. */
export const cpuOf = async (action: () => unknown): Promise<number> => {
  const before = process.cpuUsage()
  await action()
  const { system, user } = process.cpuUsage(before)
  return system + user
}

/** Takes a CPU profile of `action` alone, if the trial asks for one. */
export const profiled = async <A>(action: () => Promise<A>): Promise<A> => {
  if (trial.profile === undefined) return action()
  const session = new (await import("node:inspector/promises")).Session()
  session.connect()
  await session.post("Profiler.enable")
  await session.post("Profiler.setSamplingInterval", { interval: 200 })
  await session.post("Profiler.start")
  const result = await action()
  writeFileSync(trial.profile, JSON.stringify((await session.post("Profiler.stop")).profile))
  session.disconnect()
  return result
}

/** Prints the figures, once every task is stopped. A task that is left holds the process until it runs, and fails it. */
export const finish = async (figures: Figures): Promise<void> => {
  stopped = true
  await sleep(50)
  console.log(JSON.stringify(figures))
}
