import * as Harness from "effect-polling-harness/launch"
import { assert } from "vitest"

/** Runs a file of `packages/examples/src` in a child process, which is killed when the test ends. */
export const launch = (example: string, args?: ReadonlyArray<string>, options?: Harness.LaunchOptions) =>
  Harness.launch(new URL(`../src/${example}`, import.meta.url), args, options)

/** What an example prints, once it has exited cleanly by itself. */
export const printedBy = async (example: string) => {
  const { exited, output } = launch(example)
  assert.deepStrictEqual(await exited, { code: 0, signal: null }, output())
  return output().trim()
}
