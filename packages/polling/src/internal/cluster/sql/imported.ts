// The move from a KeyValueStore of the user's to the tables of `layerSql`.
//
// A record's key does not always say whose it is: a long one is a digest. So records wait in a table of their own,
// where each task that has never run here looks for its own.
import * as Effect from "effect/Effect"
import { KeyValueStore } from "effect/persistence/KeyValueStore"
import { PREFIX as CURSOR } from "../../cursor/record.ts"
import { decode, PREFIX as RECORD, storageKey } from "../record.ts"
import type { FillIn } from "./replica/claims.ts"
import type { OldStore } from "./settings.ts"
import { batchesOf, type ImportTables } from "./tables/tables.ts"
import { idOf, toText, toValue } from "./text.ts"

/** True if there are imported records. A store that has none may be the wrong one, so the next start looks again. */
export const importOnce = Effect.fnUntraced(function* (tables: ImportTables, from: OldStore | undefined) {
  if (yield* tables.hasImported) return true
  return from !== undefined && (yield* Effect.orDie(Effect.provide(importAll(tables), from)))
})

/** It overwrites nothing, so replicas may do it together, and again after a crash. */
const importAll = Effect.fnUntraced(function* (tables: ImportTables) {
  const old = yield* KeyValueStore
  const keys = (yield* old.keys).filter((key) => key.startsWith(RECORD) || key.startsWith(CURSOR)).toSorted()
  if (keys.length === 0) {
    yield* Effect.logWarning("importFrom holds no polling record and no cursor. Is it the store that the service used?")
    return false
  }
  const read = Effect.fnUntraced(function* (key: string) {
    const value = yield* old.get(key)
    return value === undefined ? [] : [{ ...(yield* toValue(key, value)), isCursor: key.startsWith(CURSOR) }]
  })
  let kept = 0
  for (const some of batchesOf(keys)) {
    const values = (yield* Effect.forEach(some, read, { concurrency: 8 })).flat()
    const [records, cursors] = [values.filter(({ isCursor }) => !isCursor), values.filter(({ isCursor }) => isCursor)]
    kept += yield* tables.import(records, cursors)
  }
  yield* tables.finishImport(keys.length)
  yield* Effect.logInfo(`Imported ${keys.length} polling records and cursors`)
  if (kept > 0)
    yield* Effect.logWarning(`${kept} cursor records had moved here before the import, and stay as they are`)
  return true
})

/** Gives a task that has never run here the times of its record, where there is one that can be read. */
export const fillFromImport = (tables: ImportTables): FillIn =>
  Effect.fnUntraced(function* (claimed) {
    const renewedOnTime = claimed.filter(([, row]) => row.endedAt === null)
    if (renewedOnTime.length === 0) return
    const ids = yield* Effect.forEach(renewedOnTime, ([{ key, localName }]) =>
      Effect.flatMap(storageKey(JSON.parse(localName.text), key), (stored) => idOf(toText(stored)))
    )
    const texts = yield* tables.importedRecords(ids)
    for (const [at, [, row]] of renewedOnTime.entries()) {
      const text = texts[at]
      const record = text === undefined ? text : yield* Effect.orElseSucceed(decode(JSON.parse(text)), () => undefined)
      if (record === undefined || (record.lastRun === null && row.nextRunAt !== null)) continue
      row.nextRunAt = record.nextRunAt
      row.endedAt = record.lastRun?.endedAt ?? null
      row.succeeded = Number(record.lastRun?.succeeded ?? false)
      row.progress = record.progress === undefined ? null : JSON.stringify(record.progress)
      row.schedule = null
    }
  })
