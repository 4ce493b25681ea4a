import { assert } from "@effect/vitest"
import { Effect } from "effect"
import { PollingTask } from "../../src/index.ts"
import { counted, defectOf, pendingSleeps } from "../support/index.ts"

/** The defect of `make`, after a check that nothing was started. */
export const refused = Effect.fnUntraced(function* (options: object) {
  const { starts, task } = counted()
  const defect = yield* defectOf(PollingTask.make(task, { schedule: 100, ...options }))
  assert.deepStrictEqual([starts, yield* pendingSleeps, (yield* Effect.scope).state._tag], [[], 0, "Empty"])
  return defect
})

export const messageOf = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.map(defectOf(effect), String)
