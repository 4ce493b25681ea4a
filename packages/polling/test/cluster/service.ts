// A service whose processes each have a registry of their own, as real ones do.
import { Effect, Layer } from "effect"
import { PollingRegistry } from "../../src/index.ts"
import { makeDatabase } from "./sqlite.ts"

/** `web` runs an Effect in a process that has no polling layer. */
export const makeService = Effect.fnUntraced(function* (settings?) {
  const db = yield* makeDatabase(settings)
  const start = Effect.fnUntraced(function* (app = Layer.empty) {
    const registry = yield* Layer.build(Layer.fresh(PollingRegistry.layer))
    const process = yield* Effect.provideContext(db.join(app), registry)
    return { ...process, use: (effect) => process.use(Effect.provideContext(effect, registry)) }
  })
  return { db, start, web: (yield* start()).use }
})
