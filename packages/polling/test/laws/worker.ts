// One life of a worker thread. It plays the program on a machine of its own, and crashes at the next hand-over.
import { Context, Layer, Logger } from "effect"
import { readFileSync, writeFileSync } from "node:fs"
import { workerData } from "node:worker_threads"
import * as PollingThreadRunner from "../../src/PollingThreadRunner.ts"
import { turnOfEventLoop } from "./machine.ts"
import { endOf, MINUTE, type Program } from "./program.ts"
import { NAME, Stage } from "./stage.ts"

const { file, program }: { file: string; program: Program } = workerData
const stage = new Stage(program, true)
const { machine, trace } = stage

// The file is all that one life tells the next, and the test.
const before = JSON.parse(readFileSync(file, "utf8"))
machine.now = before.now
trace.runs.push(...before.runs)

const layer = Layer.succeedContext(Context.add(machine.process(), Logger.CurrentLoggers, new Set()))
PollingThreadRunner.run(stage.task, { ...stage.options(program.schedule), name: NAME, layer })

while (!machine.isInUse) await turnOfEventLoop()
const crash = program.steps.find(({ at }) => at * MINUTE > machine.now)
await machine.advance(crash === undefined ? endOf(program) : crash.at * MINUTE)
stage.readSpans()
writeFileSync(file, JSON.stringify({ now: machine.now, runs: trace.runs.filter(({ end }) => end < Infinity) }))
if (crash !== undefined) process.exit(7)
