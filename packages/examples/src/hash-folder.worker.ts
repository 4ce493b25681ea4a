// The worker of hash-folder.ts. All of its work is synchronous, and it asks the checker before it hashes each megabyte.
import * as Effect from "effect/Effect"
import * as PollingThreadRunner from "effect-polling/PollingThreadRunner"
import * as TaskChecker from "effect-polling/TaskChecker"
import { createHash } from "node:crypto"
import { closeSync, openSync, readdirSync, readSync } from "node:fs"
import { join, relative } from "node:path"
import { workerData } from "node:worker_threads"

export interface Digest {
  readonly files: number
  readonly sha256: string
}

const chunk = Buffer.alloc(1024 * 1024)

/** Gives nothing if the task is told to stop first. */
const hashFile = (path: string, isRunning: () => boolean): string | undefined => {
  const hash = createHash("sha256")
  const file = openSync(path, "r")
  try {
    for (let size: number; (size = readSync(file, chunk)) > 0;) {
      if (!isRunning()) return undefined
      hash.update(chunk.subarray(0, size))
    }
  } finally {
    closeSync(file)
  }
  return hash.digest("hex")
}

const hashFolder = (folder: string, isRunning: () => boolean): Digest | undefined => {
  const paths = readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
  const hash = createHash("sha256")
  for (const path of paths.sort()) {
    const ofFile = isRunning() ? hashFile(path, isRunning) : undefined
    if (ofFile === undefined) return undefined
    hash.update(`${ofFile}  ${relative(folder, path)}\n`)
  }
  return { files: paths.length, sha256: hash.digest("hex") }
}

const task: Effect.Effect<Digest, unknown> = Effect.gen(function* () {
  const { isRunning } = yield* TaskChecker.TaskChecker
  const digest = yield* Effect.try(() => hashFolder(workerData.folder, isRunning))
  // A digest that the stop cut short is no result.
  return digest ?? (yield* Effect.interrupt)
})

PollingThreadRunner.run(task, { schedule: "500 millis" })
