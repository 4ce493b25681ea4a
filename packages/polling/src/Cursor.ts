/**
 * A position in a feed that survives restarts, kept in Effect's `KeyValueStore`.
 *
 * - The position that a step returns is stored before its run counts as a success.
 * - After a failure, a timeout or a crash, the step gets the same position again. So work may be repeated, but is never
 *   skipped.
 * - If the stored position cannot be used, each run fails. The cursor never falls back to `initial`.
 */
import * as Effect from "effect/Effect"
import { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Schema from "effect/Schema"
import {
  peekPosition,
  type Place,
  readPosition,
  remedy,
  replacePosition,
  storeStep
} from "./internal/cursor/position.ts"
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

const badOption = (options: Partial<Options<Schema.Constraint>>): InvalidOption | undefined => {
  const { initial, key, schema } = options
  const refuse = (option: string, value: unknown, expected: string): InvalidOption =>
    new InvalidOption({ option, value, expected })
  if (typeof key !== "string" || key === "") return refuse("key", key, 'the name of the feed, such as "orders"')
  if (!Schema.isSchema(schema)) return refuse("schema", schema, "a Schema, such as Schema.Int")
  if (!Schema.is(schema)(initial)) return refuse("initial", initial, "a position that fits the schema")
  return undefined
}

const placeOf = (key: string): Effect.Effect<Place, never, KeyValueStore> =>
  Effect.zipWith(KeyValueStore, storedName(key), (store, name) => ({ store, key, name }))

/** Between a position and its JSON text. */
const codecOf = <S extends Schema.Constraint>({ initial, key, schema }: Options<S>) => {
  const json = Schema.fromJsonString(Schema.toCodecJson(schema))
  const [encode, decode] = [Schema.encodeEffect(json), Schema.decodeEffect(json)]
  const misfit = (description: string) =>
    Effect.mapError((cause: Schema.SchemaError) => new CursorError({ key, reason: "Schema", description, cause }))
  return {
    initial: Effect.suspend(() => encode(initial)).pipe(misfit("initial cannot be encoded.")),
    encode: (position: S["Type"], what: string) => encode(position).pipe(misfit(`${what} does not fit the schema.`)),
    decode: (text: string, place: Place) =>
      decode(text).pipe(
        misfit(`the stored position does not fit the schema. Have the schema accept it, ${remedy(place)}.`)
      )
  }
}

/**
 * Turns a step from one position to the next into an Effect that you can run as a task. Each run reads the stored
 * position, passes it to `step`, and stores the field `cursor` of the result if that has changed. If someone has
 * changed the stored position during the step, as with {@link set}, the run stores nothing and succeeds.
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
  const bad = badOption(options ?? {})
  if (bad !== undefined) return Effect.die(bad)
  if (typeof step !== "function") {
    return Effect.die(
      new InvalidOption({ option: "step", value: step, expected: "a function from a position to an Effect" })
    )
  }

  const { key } = options
  const codec = codecOf(options)
  return Effect.gen(function* () {
    // Nothing is remembered between runs: in a cluster, another replica may have moved the position meanwhile.
    const place = yield* placeOf(key)
    const stored = yield* readPosition(place)
    const from = stored ?? (yield* codec.initial)
    // The step gets a copy that is made from the text, and texts are compared, so it may change its cursor in place.
    const result = yield* step(yield* codec.decode(from, place))
    const to = yield* codec.encode(result?.cursor, "the cursor that the step returned")
    if (to !== from) yield* storeStep(place, stored, from, to)
    return result
  })
}

/**
 * The position at which the next run would begin: the stored one, or else `initial`. It writes nothing.
 */
export const get = <S extends Schema.Constraint>(
  options: Options<S>
): Effect.Effect<S["Type"], CursorError, KeyValueStore | S["DecodingServices"] | S["EncodingServices"]> =>
  Effect.gen(function* () {
    const bad = badOption(options ?? {})
    if (bad !== undefined) return yield* Effect.die(bad)
    const codec = codecOf(options)
    const place = yield* placeOf(options.key)
    const stored = yield* peekPosition(place)
    return yield* codec.decode(stored?.position ?? (yield* codec.initial), place)
  })

/**
 * Stores a position, at which the next run begins. It also replaces a record that is damaged or no longer fits.
 *
 * A step in flight sees the change before it stores its own position, and stores nothing. But a store has no
 * compare-and-set, so a step that ends in this very moment may still win. To be certain, call `PollingRegistry.pause`
 * and `awaitIdle` first.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import * as Cursor from "effect-polling/Cursor"
 *
 * const orders = { key: "orders", schema: Schema.Int, initial: 0 }
 *
 * const startOver = Cursor.set(orders, orders.initial)
 * ```
 */
export const set = <S extends Schema.Constraint>(
  options: Options<S>,
  position: NoInfer<S["Type"]>
): Effect.Effect<void, CursorError, KeyValueStore | S["EncodingServices"]> =>
  Effect.gen(function* () {
    const bad = badOption(options ?? {})
    if (bad !== undefined) return yield* Effect.die(bad)
    const to = yield* codecOf(options).encode(position, "the position that was given to Cursor.set")
    yield* replacePosition(yield* placeOf(options.key), to)
  })
