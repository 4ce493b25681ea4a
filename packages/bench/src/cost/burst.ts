// How long one contender holds the event loop when all its tasks fall due together. Prints a `Burst` as JSON.
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises"
import { type Burst, quantile } from "./sample.ts"
import { ageHeap, contenderFor, finish, profiled, trial } from "./trial.ts"

const { bursts = 1, interval, tasks, warmUp } = trial

const hasRun = new Uint8Array(tasks)
let waiting = 0

const contender = await contenderFor((index) => {
  if (hasRun[index] === 0) waiting--
  hasRun[index] = 1
})

const burst = async (): Promise<Burst> => {
  await nextTurn()
  // Blocks the thread for more than an interval. Then every task is due, however its library keeps time.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, interval + 20)
  hasRun.fill(0)
  waiting = tasks

  const began = performance.now()
  let [turnBegan, hold] = [began, 0]
  do {
    // Each turn polls for I/O once, so a request waits for no longer than the longest.
    await nextTurn()
    const now = performance.now()
    hold = Math.max(hold, now - turnBegan)
    turnBegan = now
  } while (waiting > 0)
  return { burst: turnBegan - began, hold }
}

ageHeap()
await contender.start(0, tasks)
await sleep(warmUp)
const measured: Array<Burst> = []
await profiled(async () => {
  while (measured.length < bursts) measured.push(await burst())
})
await contender.stopAll()

const middle = (field: keyof Burst): number =>
  quantile(
    measured.map((figures) => figures[field]),
    0.5
  )
await finish({ burst: middle("burst"), hold: middle("hold") })
