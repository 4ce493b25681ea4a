/**
 * A position in a feed that outlives the process, kept in Effect's `KeyValueStore`.
 *
 * - The position that a step returns is stored before its run counts as a success.
 * - After a failure, a timeout or a crash the same position comes again: at least once, and never a gap.
 * - A stored position that cannot be used fails each run. It is never replaced by `initial`.
 */
import * as Effect from "effect/Effect"
import { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Schema from "effect/Schema"
import { movePosition, readPosition, remedy } from "./internal/cursor/position.ts"
import { storedName } from "./internal/cursor/record.ts"
import { CursorError, InvalidOption } from "./PollingError.ts"

/**
 * Which position a cursor keeps, and where it begins.
 */
export interface Options<S extends Schema.Constraint> {
  /** Names the position in the store. Any text will do. Give each feed its own, and use it in one task at a time. */
  readonly key: string
  /** The type of the position. It is stored as JSON, and may hold a `bigint`, a `Date` or an `Option`. */
  readonly schema: S
  /** The position until a step has returned another. */
  readonly initial: NoInfer<S["Type"]>
}

const badOption = (options: Partial<Options<Schema.Constraint>>, step: unknown): InvalidOption | undefined => {
  const { initial, key, schema } = options
  const refuse = (option: string, value: unknown, expected: string): InvalidOption =>
    new InvalidOption({ option, value, expected })
  if (typeof key !== "string" || key === "") return refuse("key", key, 'the name of the feed, such as "orders"')
  if (!Schema.isSchema(schema)) return refuse("schema", schema, "a Schema, such as Schema.Int")
  if (!Schema.is(schema)(initial)) return refuse("initial", initial, "a position that fits the schema")
  if (typeof step !== "function") return refuse("step", step, "a function from a position to an Effect")
  return undefined
}

/**
 * Makes an ordinary task of a step that goes from one position to the next. Each run reads the stored position, gives
 * it to `step`, and stores the `cursor` of the result, unless that is unchanged.
 *
 * Do the work inside the step, and make it safe to repeat. A bad option is an `InvalidOption` defect.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Cadence, PollingTask } from "effect-polling"
 * import * as Cursor from "effect-polling/Cursor"
 *
 * declare const ordersAfter: (id: number) => Effect.Effect<ReadonlyArray<{ readonly id: number }>>
 *
 * const step = Cursor.make({ key: "orders", schema: Schema.Int, initial: 0 }, (cursor) =>
 *   ordersAfter(cursor).pipe(
 *     Effect.tap((orders) => Effect.log(orders)),
 *     Effect.map((orders) => ({ cursor: orders.at(-1)?.id ?? cursor, more: orders.length > 0 }))
 *   )
 * )
 * const Orders = PollingTask.layer(step, { schedule: "10 seconds" })
 * ```
 */
export const make = <S extends Schema.Constraint, A extends { readonly cursor: S["Type"] }, E, R>(
  options: Options<S>,
  step: (cursor: S["Type"]) => Effect.Effect<A, E, R>
): Effect.Effect<A, E | CursorError, R | KeyValueStore | S["DecodingServices"] | S["EncodingServices"]> => {
  // A ready-made defect, which the task's `make` sees before it starts anything.
  const bad = badOption(options ?? {}, step)
  if (bad !== undefined) return Effect.die(bad)

  const { initial, key } = options
  const json = Schema.fromJsonString(Schema.toCodecJson(options.schema))
  const [encode, decode] = [Schema.encodeEffect(json), Schema.decodeEffect(json)]
  const misfit = (description: string) =>
    Effect.mapError((cause: Schema.SchemaError) => new CursorError({ key, reason: "Schema", description, cause }))

  return Effect.gen(function* () {
    // Nothing is remembered between runs: in a cluster, another replica may have moved the position meanwhile.
    const place = { store: yield* KeyValueStore, key, name: yield* storedName(key) }
    const from = (yield* readPosition(place)) ?? (yield* encode(initial).pipe(misfit("initial cannot be encoded.")))
    // The step gets a copy that is made from the text, and texts are compared, so it may change its cursor in place.
    const cursor = yield* decode(from).pipe(
      misfit(`the stored position does not fit the schema. Have the schema accept it, ${remedy(place)}.`)
    )
    const result = yield* step(cursor)
    const to = yield* encode(result?.cursor).pipe(misfit("the cursor that the step returned does not fit the schema."))
    if (to !== from) yield* movePosition(place, from, to)
    return result
  })
}
