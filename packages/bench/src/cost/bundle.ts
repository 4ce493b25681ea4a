// The size of a program with one task, minified for a browser with the parts of Effect that it needs.
import { gzipSync } from "node:zlib"
import { rolldown } from "rolldown"
import { finish, trial } from "./trial.ts"

const inScope = (start: string): string => `Effect.runFork(Effect.scoped(Effect.andThen(${start}, Effect.never)))`

const PROGRAMS: Readonly<Record<string, string>> = {
  "Effect idiom": `import { Effect, Schedule } from "effect"
    ${inScope(`Effect.forkScoped(Effect.repeat(Effect.uninterruptible(Effect.log("x")), Schedule.spaced("1 second")))`)}`,
  PollingTask: `import { Effect } from "effect"
    import { PollingTask } from "effect-polling"
    ${inScope(`PollingTask.make(Effect.log("x"), { schedule: "1 second" })`)}`,
  PollingPromise: `import { PollingPromise } from "effect-polling"
    PollingPromise.start(() => console.log("x"), { schedule: "1 second" })`,
  "the whole root import": `export * from "effect-polling"`
}

const code = PROGRAMS[trial.name]
if (code === undefined) throw new Error(`${trial.name} has no program to bundle.`)

// The program stands in for this file, so its imports are found from here.
const input = import.meta.filename
const build = await rolldown({
  input,
  platform: "browser",
  plugins: [{ name: "program", load: (id) => (id === input ? { code, moduleSideEffects: true } : null) }]
})
const minified = (await build.generate({ minify: true })).output[0].code
await build.close()
await finish({ minified: Buffer.byteLength(minified) / 1000, gzipped: gzipSync(minified).length / 1000 })
