import type { TestProjectInlineConfiguration } from "vitest/config"
import { isSkipped, type Name, NEEDS } from "./packages/harness/src/needs.ts"

const needs = Object.keys(NEEDS).map((name) => (isSkipped(name as Name) ? { name, skip: true } : { name }))
const tags = [...needs, { name: "slow", description: "Computes for seconds, so test:quick leaves it out." }]

// The limit only ends a hung test. It is wide because tests start processes on machines that may be busy.
export const project = (name: string): TestProjectInlineConfiguration => ({
  test: {
    name,
    root: `packages/${name}`,
    include: ["test/**/*.test.ts"],
    tags,
    testTimeout: 60_000,
    hookTimeout: 60_000
  }
})

export default [project("polling"), project("examples"), project("bench")]
