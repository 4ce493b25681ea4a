import { availableParallelism } from "node:os"
import { defineConfig } from "vitest/config"
import projects from "./vitest.workspace.ts"

// At least two workers, since the slowest tests mostly wait for processes.
export default defineConfig({ test: { projects, maxWorkers: Math.max(2, availableParallelism() - 1) } })
