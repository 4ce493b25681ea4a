// The worker of most tests. `workerData.task` says what a run does, and `workerData.file` what else the file does.
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Schedule from "effect/Schedule"
import { execFileSync } from "node:child_process"
import { parentPort, workerData } from "node:worker_threads"
import * as Cadence from "../../../src/Cadence.ts"
import * as PollingThreadRunner from "../../../src/PollingThreadRunner.ts"
import * as TaskChecker from "../../../src/TaskChecker.ts"
import { cellsOver } from "./cells.ts"

const { add, block, get } = cellsOver(workerData.buffer)

class Down extends Data.TaggedError("Down")<{ host: string; retry: () => void; cause: unknown }> {
  override get message() {
    return `${this.host} is down`
  }
}

const down = new Down({ host: "db", retry: () => {}, cause: new RangeError("no route") })

const spin = () => {
  for (;;) add("spins")
}
const gate = (run: number): Effect.Effect<void> =>
  Effect.suspend(() => (get("gate") >= run ? Effect.void : Effect.andThen(Effect.sleep(2), gate(run))))
const untilStop = TaskChecker.TaskChecker.useSync(({ isRunning, signal }) => {
  while (isRunning()) add("spins")
  add("sawStop")
  if (signal.aborted) add("aborted")
})
const reused = { run: 0 }

const tasks: Record<string, (run: number) => Effect.Effect<unknown, unknown>> = {
  count: Effect.succeed,
  log: (run) => Effect.forEach([1, 2, 3], (line) => Effect.log(`run ${run} line ${line}`)),
  gate,
  block: (run) => Effect.sync(() => block("gate", run)),
  spin: () => Effect.sync(spin),
  native: () => Effect.sync(() => execFileSync(process.execPath, ["-e", "setTimeout(() => {}, 4000)"])),
  untilStop: () => untilStop,
  longPoll: () => TaskChecker.interruptOnStop(Effect.never),
  slowFinalizer: () => Effect.ensuring(Effect.never, Effect.sleep(800)),
  stuckFinalizer: () => Effect.ensuring(Effect.never, Effect.andThen(Effect.sleep(50), Effect.sync(spin))),
  never: () => Effect.never,
  failOdd: (run) => (run % 2 === 1 ? Effect.fail("odd") : Effect.succeed(run)),
  down: () => Effect.fail(down),
  functionSecond: (run) => Effect.succeed(run === 2 ? () => run : run),
  reuse: (run) => Effect.succeed(Object.assign(reused, { run })),
  /** The result counts each time that it is cloned. */
  watched: (run) =>
    Effect.succeed({
      get run() {
        add("spins")
        return run
      }
    }),
  exitSecond: (run) => Effect.sync(() => run === 2 && process.exit(0)),
  throwSecond: (run) => Effect.sync(() => void (run === 2 && setTimeout(() => JSON.parse("{")))),
  rejectSecond: (run) => Effect.sync(() => void (run === 2 && Promise.reject(down))),
  exitAtStop: () => Effect.map(untilStop, () => process.exit(3)),
  hoard: () =>
    Effect.sync(() => {
      for (const kept = []; ;) kept.push(Array.from({ length: 10_000 }, Math.random))
    })
}

const run = Effect.suspend(() => tasks[workerData.task ?? "count"]!(add("begun"))).pipe(
  Effect.tap(() => Effect.sync(() => add("ended"))),
  Effect.ensuring(Effect.sync(() => add("finalized")))
)

const service = (acquire: Effect.Effect<unknown, unknown>, release: Effect.Effect<unknown>) =>
  Layer.effectDiscard(
    Effect.acquireRelease(
      Effect.andThen(
        acquire,
        Effect.sync(() => add("acquired"))
      ),
      () => Effect.map(release, () => add("released", get("finalized") === get("begun") ? 1 : -1))
    )
  )

const variants: Record<string, object> = {
  recurs: { schedule: Schedule.recurs(workerData.times) },
  slowNext: { schedule: Cadence.dynamic({ initial: 5, next: Effect.andThen(Effect.sleep(1), Effect.sync(spin)) }) },
  onFailure: { onFailure: () => untilStop },
  service: { layer: service(Effect.void, Effect.sleep(400)) },
  stuckService: { layer: service(Effect.void, Effect.never) },
  failingService: { layer: service(Effect.fail(new Error("no database")), Effect.void) },
  slowService: { layer: Layer.merge(service(Effect.void, Effect.void), Layer.effectDiscard(Effect.never)) }
}

const layer = workerData.quiet ? Logger.layer([]) : undefined
const options = { schedule: "1 hour", layer, ...variants[workerData.variant], ...workerData.options }

const files: Record<string, () => unknown> = {
  throws: () => JSON.parse("{"),
  throwsAfter: () => (PollingThreadRunner.run(run, options), JSON.parse("{")),
  throwsTagged: () => {
    throw down
  },
  handlesThrow: () => {
    // In a worker, Node 24.16 emits each such error twice.
    const seen = new Set()
    process.on("uncaughtException", (error) => seen.has(error) || (seen.add(error) && add("spins")))
    setImmediate(() => JSON.parse("{"))
    PollingThreadRunner.run(run, options)
  },
  idle: () => {},
  hangs: () => setInterval(() => add("spins"), 1),
  twice: () => [PollingThreadRunner.run(run, options), PollingThreadRunner.run(run, options)],
  noisy: () => {
    for (const message of [null, "stop", { _tag: "Failed" }]) parentPort!.postMessage(message)
    setInterval(() => {}, 1000)
    PollingThreadRunner.run(run, options)
  }
}

if (workerData.file === undefined) PollingThreadRunner.run(run, options)
else files[workerData.file]!()
