// Reads the options of `layerSql`. It throws on a value that cannot work.
import type { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Layer from "effect/Layer"
import type { SqlClient } from "effect/sql/SqlClient"
import { InvalidOption } from "../../../PollingError.ts"
import { requireInterval } from "../../options/interval.ts"
import type { Timings } from "./replica/environment.ts"

export type OldStore = Layer.Layer<KeyValueStore, unknown, SqlClient>

export interface Options {
  readonly service: string
  readonly schema?: string | undefined
  readonly shardLockExpiration?: unknown
  readonly shardLockRefreshInterval?: unknown
  readonly refreshAssignmentsInterval?: unknown
  readonly importFrom?: OldStore | undefined
}

const DAY = 86_400_000

export const readSettings = (options: Options): Timings => {
  const service: unknown = options?.service
  if (typeof service !== "string" || service === "") {
    const expected = 'a name that all replicas of this service share, and no other service, such as "billing"'
    throw new InvalidOption({ option: "service", value: service, expected })
  }
  const { schema } = options
  // PostgreSQL would cut a longer name short.
  const isName =
    typeof schema === "string" &&
    schema !== "" &&
    !schema.includes("\0") &&
    new TextEncoder().encode(schema).length < 64
  if (schema !== undefined && !isName) {
    throw new InvalidOption({
      option: "schema",
      value: schema,
      expected: "a PostgreSQL schema's name, of 1 to 63 bytes"
    })
  }
  if (options.importFrom !== undefined && !Layer.isLayer(options.importFrom)) {
    const expected = "the layer of a KeyValueStore, such as KeyValueStore.layerSql()"
    throw new InvalidOption({ option: "importFrom", value: options.importFrom, expected })
  }
  const read = (option: keyof Timings, otherwise: number): number => {
    const millis = requireInterval(option, options[option] ?? otherwise)
    if (millis >= 1 && millis <= DAY) return millis
    throw new InvalidOption({ option, value: options[option], expected: "a duration from a millisecond to a day" })
  }
  const life = read("shardLockExpiration", 35_000)
  return {
    shardLockExpiration: life,
    // Sharding has the same ceiling.
    shardLockRefreshInterval: Math.min(read("shardLockRefreshInterval", 10_000), life / 3),
    refreshAssignmentsInterval: read("refreshAssignmentsInterval", 3000)
  }
}
