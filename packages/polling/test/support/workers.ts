import { Effect } from "effect"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { fileURLToPath, pathToFileURL } from "node:url"
import { build } from "rolldown"
import { afterAll, beforeAll } from "vitest"

/** The URL of a worker's file, bundled before the tests: V8 can abort when many TypeScript workers come and go. */
export const bundledWorker = (name: string, home = new URL("../thread/workers/", import.meta.url)) => {
  const folder = mkdtempSync(join(tmpdir(), "effect-polling-worker-"))
  const file = join(folder, `${name}.mjs`)
  const input = fileURLToPath(new URL(`${name}.ts`, home))
  beforeAll(async () => void (await build({ input, platform: "node", output: { file } })))
  afterAll(() => rmSync(folder, { recursive: true }))
  return pathToFileURL(file)
}

/** A pause in real time, whatever the Clock. */
export const pause = (millis: number) => Effect.promise(() => setTimeout(millis))

/** Waits in real time until `condition` holds. */
export const until = (condition: Effect.Effect<boolean> | (() => boolean)): Effect.Effect<void> =>
  Effect.flatMap(Effect.isEffect(condition) ? condition : Effect.sync(condition), (met) =>
    met ? Effect.void : Effect.andThen(pause(2), () => until(condition))
  )
