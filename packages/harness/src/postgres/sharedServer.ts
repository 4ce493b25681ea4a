// Vitest's global set-up: one PostgreSQL for the whole run. Tests get a database on it from `emptyDatabase`.
import { readFileSync } from "node:fs"
import type { TestProject } from "vitest/node"
import { isSkipped } from "../needs.ts"

declare module "vitest" {
  interface ProvidedContext {
    readonly postgres: { readonly url: string; readonly bin: string } | undefined
  }
}

const TAGGED = /@module-tag postgres|tags: \[[^\]]*"postgres"/

/** Only a run that has a file with the tag "postgres" waits for Effect to load and the server to start. */
export const setup = async (project: TestProject): Promise<(() => Promise<void>) | undefined> => {
  const isWanted = project.vitest.state.getPaths().some((file) => TAGGED.test(readFileSync(file, "utf8")))
  if (!isWanted || isSkipped("postgres")) return undefined

  const { Effect, Exit, Redacted, Scope } = await import("effect")
  const { embeddedPostgres } = await import("../postgres.ts")
  const scope = Scope.makeUnsafe()
  const { bin, url } = await Effect.runPromise(Scope.provide(embeddedPostgres, scope))
  project.provide("postgres", { bin, url: Redacted.value(url) })
  return () => Effect.runPromise(Scope.close(scope, Exit.void))
}
