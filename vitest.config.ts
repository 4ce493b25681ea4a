import { availableParallelism } from "node:os"
import { defineConfig } from "vitest/config"
import { reportSkipped } from "./packages/harness/src/skipped.ts"
import projects from "./vitest.workspace.ts"

export default defineConfig({
  // At least two workers, since the slowest tests mostly wait for processes.
  test: { projects, maxWorkers: Math.max(2, availableParallelism() - 1), reporters: ["default", reportSkipped] }
})
