import { it } from "@effect/vitest"
import { Effect, type Layer } from "effect"
import { HttpClient } from "effect/http"
import { PolledValue } from "../../src/index.ts"

type Body = () => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>

/** Tests that have a layer, on the TestClock unless `tester` is `it.live`. */
export const testsWith =
  <Service>(layer: Layer.Layer<Service>, tester = it.effect, options = {}) =>
  (name: string, body: Body) =>
    tester(name, () => Effect.provide(Effect.scoped(Effect.gen(body)), layer) as Effect.Effect<void>, options)

/** A value that loads only when it is refreshed. */
export const onDemand = <A, E, R>(source: Effect.Effect<A, E, R>) =>
  PolledValue.make(source, { schedule: "1 day", onFailure: () => Effect.void })

export const refreshed = <A, E>(value: PolledValue.PolledValue<A, E>, times: number) =>
  Effect.replicateEffect(PolledValue.refresh(value), times)

export type Change = (client: HttpClient.HttpClient) => HttpClient.HttpClient

export const using = <A, E, R>(change: Change, source: Effect.Effect<A, E, R>) =>
  Effect.updateService(source, HttpClient.HttpClient, change)
