// Effect's `Config`, read from whatever a value holds at that moment.
import * as ConfigProvider from "effect/ConfigProvider"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import type { Stale } from "../../PollingError.ts"

const isProvider = (content: unknown): content is ConfigProvider.ConfigProvider =>
  hasProperty(content, "load") && typeof content.load === "function" && hasProperty(content, "mapInput")

/** What parsers and schemas give for one setting. `fromUnknown` would take each for a record, and so for missing. */
const asWritten = (node: unknown): unknown => {
  if (Redacted.isRedacted(node)) return asWritten(Redacted.value(node))
  if (Duration.isDuration(node)) return Duration.isFinite(node) ? `${Duration.toMillis(node)} millis` : String(node)
  return node instanceof Date || node instanceof URL ? node.toJSON() : node
}

const childOf = (node: unknown, key: string | number): unknown =>
  hasProperty(node, key) && Object.hasOwn(node, key) && Array.isArray(node) === (typeof key === "number")
    ? asWritten(node[key])
    : undefined

export const liveProvider = (current: Effect.Effect<unknown, Stale>): ConfigProvider.ConfigProvider =>
  ConfigProvider.make((path) =>
    Effect.matchEffect(current, {
      // A failure, where a missing key would let `Config.withDefault` hide the outage.
      onFailure: (stale) => Effect.fail(new ConfigProvider.SourceError({ message: stale.message, cause: stale })),
      onSuccess: (content) =>
        isProvider(content)
          ? content.load(path)
          : ConfigProvider.fromUnknown(path.reduce(childOf, asWritten(content))).load([])
    })
  )
