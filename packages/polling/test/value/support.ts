import { it } from "@effect/vitest"
import { Effect } from "effect"
import { PolledValue } from "../../src/index.ts"

export const test = (name: string, body: () => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>) =>
  it.effect(name, () => Effect.gen(body) as Effect.Effect<void>)

export const quiet = { schedule: "1 day", onFailure: () => Effect.void } as const

export const read = (value: PolledValue.PolledValue) =>
  Effect.catchTag(PolledValue.get(value), "Stale", () => Effect.succeed("Stale"))
