import { availableParallelism } from "node:os"
import { join } from "node:path"
import { defineConfig, type TestProjectInlineConfiguration, type TestUserConfig } from "vitest/config"
import { DEVELOPMENT, fits } from "./.ci/node.js"
import { isSkipped, type Name, NEEDS } from "./packages/harness/src/needs.ts"
import { reportSkipped } from "./packages/harness/src/skipped.ts"

if (!fits(DEVELOPMENT, process.version)) {
  throw new Error(`The tests need a newer Node than ${process.version}. Run "npm run setup", which gives npx one.`)
}

// The workers inherit this, and so do the hundreds of processes that they start, which then load Effect faster.
process.env["NODE_COMPILE_CACHE"] ??= join(import.meta.dirname, ".tmp/compile-cache")

const needs = Object.keys(NEEDS).map((name) => (isSkipped(name as Name) ? { name, skip: true } : { name }))
const tags = [...needs, { name: "slow", description: "Computes for seconds, so test:quick leaves it out." }]

const named = (kind: string) => `packages/*/test/**/*.${kind}.ts`

// The limits only end a hung test. They are wide because tests start processes on machines that may be busy.
const project = (name: string, test: TestUserConfig): TestProjectInlineConfiguration => ({
  test: { name, include: [named(`${name}.test`)], tags, testTimeout: 60_000, hookTimeout: 60_000, ...test }
})

// Loading Effect takes longer than most of these files' tests.
const inSharedWorker = { isolate: false, setupFiles: "packages/harness/src/leftovers.ts" }

export default defineConfig({
  test: {
    projects: [
      project("unit", {
        include: [named("test")],
        exclude: [named("{property,system,release}.test")],
        ...inSharedWorker
      }),
      project("property", inSharedWorker),
      project("system", {}),
      project("release", {})
    ],
    globalSetup: "packages/harness/src/postgres/sharedServer.ts",
    // More workers than cores, since system tests spend much of their time waiting.
    maxWorkers: availableParallelism() + 2,
    reporters: ["default", reportSkipped]
  }
})
