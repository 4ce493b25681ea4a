import { KeyValueStore } from "effect/persistence"
import { workerData } from "node:worker_threads"
import * as PollingThreadRunner from "../../src/PollingThreadRunner.ts"
import { asEffect, loops, recordOver } from "./features.ts"

const { options, task } = asEffect(loops[workerData.feature as keyof typeof loops], recordOver(workerData.buffer))

PollingThreadRunner.run(task, { ...options, layer: KeyValueStore.layerMemory })
