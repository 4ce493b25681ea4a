import * as Harness from "effect-polling-harness/launch"

/** Runs a file of `packages/examples/src` in a child process, which is killed when the test ends. */
export const launch = (example: string, args?: ReadonlyArray<string>, options?: Harness.LaunchOptions) =>
  Harness.launch(new URL(`../src/${example}`, import.meta.url), args, options)
