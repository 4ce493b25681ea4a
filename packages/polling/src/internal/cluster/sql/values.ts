// The KeyValueStore of `layerSql`. A write from within a run lands only while this replica holds that run's row.
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import * as KeyValueStore from "effect/persistence/KeyValueStore"
import type { Fragment } from "effect/sql/Statement"
import { batched } from "./connection/batcher.ts"
import type { Database, Query } from "./tables/database.ts"
import type { Link } from "./replica/link.ts"
import { CLAIM, type Claim, HELD, stillHeld } from "./tables/rows.ts"
import { idOf, isOwnId, toText } from "./tables/text.ts"

/** A statement that hangs must not keep every later call waiting for good. */
const ANSWER_WITHIN = 60_000

const REFUSED = "this replica no longer owns the polling task whose run makes the write"

interface Write {
  readonly id: string
  readonly longKey: string | null
  readonly value: string
  readonly claim: Claim | undefined
}

const NO_CLAIM = [null, null, null, null] as const

/** Holds for a row of `batch` with no claim, or a good one. Until the write commits, no replica can take that task. */
const fence = (db: Database): Fragment => db.sql`(batch.owner IS NULL OR EXISTS (
  SELECT 1 FROM ${db.tasks} AS task WHERE task.name = batch.name AND task.id = batch.id AND ${db.sql.literal(HELD)}
  ${db.lock("FOR KEY SHARE")}
))`

const read = (db: Database, keys: ReadonlyArray<{ readonly id: string }>): Query<Array<string | undefined>> => {
  const ids = keys.map(({ id }) => [id])
  const rows = db.run<[string, string]>(
    () => db.sql`SELECT id, value FROM ${db.values} WHERE id IN (SELECT id FROM ${db.batch({ id: "TEXT" }, ids)})`
  )
  return Effect.map(rows, (found) => {
    const values = new Map(found)
    return keys.map(({ id }) => JSON.parse(values.get(id) ?? "null") ?? undefined)
  })
}

/** Says of each write whether it landed. */
const write = (db: Database, writes: ReadonlyArray<Write>): Query<Array<boolean>> => {
  const rows = writes.map(({ claim, id, longKey, value }) => [...(claim ?? NO_CLAIM), id, longKey, value])
  const columns = { ...CLAIM, value_id: "TEXT", long_key: "TEXT", text: "TEXT" } as const
  const written = db.run<[string]>(
    () => db.sql`
      INSERT INTO ${db.values} (id, long_key, value)
      SELECT value_id, long_key, text FROM ${db.batch(columns, rows)} WHERE ${fence(db)} ORDER BY value_id
      ON CONFLICT (id) DO UPDATE SET value = excluded.value
      RETURNING id`
  )
  return Effect.map(written, (ids) => {
    const landed = new Set(ids.flat())
    return writes.map(({ id }) => landed.has(id))
  })
}

/** Deletes one value, or all. False if the claim is no longer good. */
const erase = (db: Database, id: string | undefined, claim: Claim | undefined): Query<boolean> => {
  const { sql } = db
  const deleted = db.run(
    () => sql`
      DELETE FROM ${db.values} WHERE ${id === undefined ? sql`TRUE` : sql`id = ${id}`}
        AND EXISTS (SELECT 1 FROM ${db.batch(CLAIM, [claim ?? NO_CLAIM])} WHERE ${fence(db)})
      RETURNING 1`
  )
  return Effect.flatMap(deleted, (rows) =>
    rows.length > 0 || claim === undefined
      ? Effect.succeed(true)
      : Effect.map(stillHeld(db, [claim]), (held) => held.length > 0)
  )
}

/** `claimOf` gives the claim of the run that a fiber is part of. */
export const makeValues = (
  { db, fork }: Link,
  claimOf: (fiber: Fiber.Fiber<unknown, unknown>) => Claim | undefined
): KeyValueStore.KeyValueStore => {
  /** A call inside the caller's transaction is part of it, and so goes alone. */
  const together = <In extends { readonly id: string }, Out>(
    send: (inputs: ReadonlyArray<In>) => Query<Array<Out>>
  ) => {
    const inBatch = batched(fork, (inputs: ReadonlyArray<In>) => Effect.timeout(send(inputs), ANSWER_WITHIN))
    return (input: In): Effect.Effect<Out | undefined, unknown> =>
      Effect.flatMap(Effect.serviceOption(db.sql.transactionService), (transaction) =>
        Option.isNone(transaction) ? inBatch(input) : Effect.map(send([input]), ([answer]) => answer)
      )
  }
  const get = together((keys) => read(db, keys))
  const set = together((writes: ReadonlyArray<Write>) => write(db, writes))

  const failure = (method: string, key: string | undefined, why: string, cause?: unknown) => {
    const message = `Could not ${method}${key === undefined ? "" : ` ${JSON.stringify(key)}`}: ${why}`
    return new KeyValueStore.KeyValueStoreError({ method, message, cause, ...(key !== undefined && { key }) })
  }
  const asking = <A>(method: string, key: string | undefined, query: Effect.Effect<A, unknown>) =>
    Effect.mapError(query, (cause) => failure(method, key, "the cluster's database failed", cause))
  const fenced = (
    method: string,
    key: string | undefined,
    change: (claim: Claim | undefined) => Effect.Effect<boolean | undefined, unknown>
  ): Effect.Effect<void, KeyValueStore.KeyValueStoreError> =>
    Effect.withFiber((fiber) =>
      Effect.flatMap(asking(method, key, change(claimOf(fiber))), (landed) =>
        landed ? Effect.void : failure(method, key, REFUSED)
      )
    )

  const all = db.run<[string]>(() => db.sql`SELECT COALESCE(long_key, id) FROM ${db.values}`)
  const count = db.run<[number]>(() => db.sql`SELECT CAST(COUNT(*) AS DOUBLE PRECISION) FROM ${db.values}`)
  return KeyValueStore.makeStringOnly({
    get: (key) =>
      asking(
        "get",
        key,
        Effect.flatMap(idOf(toText(key)), (id) => get({ id }))
      ),
    set: (key, value) =>
      fenced("set", key, (claim) => {
        const text = toText(key)
        const longKey = isOwnId(text) ? null : text
        return Effect.flatMap(idOf(text), (id) => set({ id, longKey, value: toText(value), claim }))
      }),
    remove: (key) => fenced("remove", key, (claim) => Effect.flatMap(idOf(toText(key)), (id) => erase(db, id, claim))),
    clear: fenced("clear", undefined, (claim) => erase(db, undefined, claim)),
    keys: asking(
      "list the keys",
      undefined,
      Effect.map(all, (rows) => rows.map(([text]) => JSON.parse(text)))
    ),
    size: asking(
      "count the keys",
      undefined,
      Effect.map(count, (rows) => rows[0]?.[0] ?? 0)
    )
  })
}
