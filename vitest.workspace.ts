import type { TestProjectInlineConfiguration } from "vitest/config"

// The limit only ends a hung test. It is wide because tests start processes on machines that may be busy.
const project = (name: string): TestProjectInlineConfiguration => ({
  test: { name, root: `packages/${name}`, include: ["test/**/*.test.ts"], testTimeout: 60_000, hookTimeout: 60_000 }
})

export default [project("polling"), project("examples"), project("bench")]
