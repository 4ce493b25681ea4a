// The keys of a layer, or the rows that people edit: one list, or a Stream of lists to follow.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import * as Stream from "effect/Stream"
import { requireList, type Rows, type Slot, twoRows } from "../group/rows.ts"
import { requireEffect, requireOptions } from "../options/require.ts"
import { inWords } from "../options/show.ts"
import type { AnyEffect } from "../task/hooks.ts"
import type { Options } from "../task/start.ts"
import { errorText } from "../telemetry/errorText.ts"
import { KEY, keyText } from "../telemetry/logs.ts"
import { distinctKeys, isKey, type Key, readKey } from "./options.ts"
import { RestartPause } from "../runtime/restartPause.ts"
import type { TaskSpec } from "./taskSpec.ts"

/** A key, and what to run for it. The one task of `ClusterPolling.layer` has no key. */
export interface KeyEntry {
  readonly key: Key | undefined
  readonly effect: AnyEffect
  /** Left out if all keys use the layer's options. It is "unusable" for a key that has never had a good row. */
  readonly spec?: TaskSpec | "unusable"
}

/** The keys that a layer has at present. Each set-up implements it. */
export interface KeyList {
  /** An entry for a key that is there replaces its task. */
  add(entries: ReadonlyArray<KeyEntry>): Effect.Effect<void>
  /** It does not wait for runs in flight. A key that comes back waits for its own. */
  remove(keys: ReadonlyArray<Key>): Effect.Effect<void>
  /** The user's rows for these keys have become unusable, or usable again. */
  faultsChanged?(keys: ReadonlyArray<Key>): Effect.Effect<void>
  /** `PollingRegistry.awaitIdle`, for all keys or for one. False for a key that is not known. */
  awaitIdle(key: unknown): Effect.Effect<boolean, SqlError>
}

/** Starts and stops tasks to match one list, and gives the number of keys that the layer then has. */
export type ApplyList = (list: unknown) => Effect.Effect<number>

/** Whether the lists of keys that a layer receives can be used. */
export interface KeyListHealth {
  /** The number of keys in the last list that could be used, once there has been one. */
  size: number | undefined
  /** Set from a failure of the Stream, or a list that cannot be used, until the next good list. */
  failure: { readonly since: number; readonly error: string } | undefined
}

/** Throws on a task that is no Effect. */
export const toKeyEntry = (key: Key | undefined, effect: AnyEffect): KeyEntry => {
  requireEffect("task", effect)
  return { key, effect }
}

/** A key that is in both lists is left alone. */
export const applyKeys = (task: (key: Key) => AnyEffect, keyList: KeyList): ApplyList => {
  let current = new Set<Key>()
  return Effect.fnUntraced(function* (list: unknown) {
    const wanted = new Set<Key>()
    const added: Array<KeyEntry> = []
    // One bad key must not keep the others from starting or stopping.
    const bad: Array<readonly [key: unknown, defect: unknown]> = []
    for (const given of distinctKeys(list)) {
      try {
        const key = readKey(given)
        if (!current.has(key)) added.push(toKeyEntry(key, task(key)))
        wanted.add(key)
      } catch (defect) {
        bad.push([given, defect])
      }
    }
    if (bad[0] !== undefined) {
      const line = `Polling leaves out ${bad.length === 1 ? "a key" : `${bad.length} keys`} of the new list`
      yield* Effect.annotateLogs(Effect.logError(line, Cause.die(bad[0][1])), KEY, keyText(bad[0][0]))
    }
    yield* keyList.remove(Array.from(current).filter((key) => !wanted.has(key)))
    current = wanted
    yield* keyList.add(added)
    return wanted.size
  })
}

export interface RowReader {
  key(row: unknown): unknown
  entry(row: unknown): Options & { readonly task: AnyEffect }
}

/** A row that is the same in both lists is left alone, and a bad one leaves its key's task as it was. */
export const applyRows = (
  reader: RowReader,
  keyList: KeyList,
  rows: Rows,
  specFor: (options: Options) => Effect.Effect<TaskSpec>
): ApplyList => {
  const listed = new Set<Key>()
  const faulty = (): Array<Key> => rows.badRows.values().flatMap(({ key }) => (isKey(key) ? [key] : []))
  const refuse = (slot: Slot, defect: unknown): Effect.Effect<void> =>
    Effect.annotateLogs(rows.refuse(slot, defect), KEY, keyText(slot.key))

  return Effect.fnUntraced(function* (list: unknown) {
    requireList("rows", list)
    const faultyBefore = faulty()
    // The cast is safe: it has just been checked.
    const { changed, duplicated } = rows.compare(list as Iterable<unknown>, reader.key)
    for (const slot of duplicated) yield* refuse(slot, twoRows(slot.key))
    const added: Array<KeyEntry> = []
    for (const { row, seen, slot } of changed) {
      const read = Effect.suspend(() => {
        const [key, options] = [readKey(slot.key), reader.entry(row)]
        requireOptions("entry", options, '{ task, schedule: "1 minute" }')
        const entry = toKeyEntry(key, options.task)
        return Effect.map(
          specFor(options),
          (spec) => (added.push({ ...entry, spec }), listed.add(key), rows.markUsed(slot, seen))
        )
      })
      yield* Effect.catchDefect(read, (defect) => refuse(slot, defect))
    }
    for (const key of faulty()) {
      if (!listed.has(key) && listed.add(key)) added.push({ key, effect: Effect.void, spec: "unusable" })
    }
    yield* keyList.remove(Array.from(listed).filter((key) => !rows.has(key) && listed.delete(key)))
    yield* keyList.add(added)
    yield* keyList.faultsChanged?.([...faultyBefore, ...faulty()]) ?? Effect.void
    return listed.size
  })
}

/** Follows each list until it is interrupted, or the Stream ends. */
export const followLists = (
  lists: Stream.Stream<unknown, unknown, unknown>,
  applyList: ApplyList,
  health: KeyListHealth
): Effect.Effect<void> => {
  const failed = (cause: Cause.Cause<unknown>): Effect.Effect<void> =>
    Effect.map(Clock.currentTimeMillis, (now) => {
      health.failure = { since: health.failure?.since ?? now, error: errorText(cause) }
    })
  const succeeded = (size: number): void => void Object.assign(health, { size, failure: undefined })
  const apply = (list: unknown): Effect.Effect<void> =>
    Effect.catchDefect(Effect.map(applyList(list), succeeded), (defect) =>
      Effect.andThen(
        failed(Cause.die(defect)),
        Effect.logError("Polling keeps its keys, because the new list cannot be used", Cause.die(defect))
      )
    )

  const following = Effect.gen(function* () {
    const pauses = new RestartPause()
    while (true) {
      const since = yield* Clock.currentTimeMillis
      const exit = yield* Effect.exit(Effect.scoped(Stream.runForEach(lists, apply)))
      if (exit._tag === "Success") return
      yield* failed(exit.cause)
      const pause = pauses.after((yield* Clock.currentTimeMillis) - since)
      const wait = inWords(pause)
      yield* Effect.logWarning(
        `Polling keeps its keys, because their Stream failed; starting it again in ${wait}`,
        exit.cause
      )
      yield* Effect.sleep(pause)
    }
  })
  // The cast is safe: the public signature makes the caller provide the Stream's services.
  return following as Effect.Effect<void>
}
