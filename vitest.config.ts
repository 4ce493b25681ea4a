import { availableParallelism } from "node:os"
import { defineConfig } from "vitest/config"
import { DEVELOPMENT, fits } from "./.ci/node.js"
import { reportSkipped } from "./packages/harness/src/skipped.ts"
import projects from "./vitest.workspace.ts"

if (!fits(DEVELOPMENT, process.version)) {
  throw new Error(`The tests need a newer Node than ${process.version}. Run "npm run setup", which gives npx one.`)
}

export default defineConfig({
  // At least two workers, since the slowest tests mostly wait for processes.
  test: { projects, maxWorkers: Math.max(2, availableParallelism() - 1), reporters: ["default", reportSkipped] }
})
