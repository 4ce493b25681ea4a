import * as Harness from "effect-polling-harness/launch"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { assert, onTestFinished } from "vitest"

/** Runs a file of `packages/examples/src` in a child process, which is killed when the test ends. */
export const launch = (example: string, args?: ReadonlyArray<string>, options?: Harness.LaunchOptions) =>
  Harness.launch(new URL(`../src/${example}`, import.meta.url), args, options)

/** What an example prints, once it has exited cleanly by itself. */
export const printedBy = async (example: string) => {
  const { exited, output } = launch(example)
  assert.deepStrictEqual(await exited, { code: 0, signal: null }, output())
  return output().trim()
}

/** An empty folder, which is removed when the test ends. */
export const makeFolder = () => {
  const folder = mkdtempSync(join(tmpdir(), "example-"))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  return folder
}
