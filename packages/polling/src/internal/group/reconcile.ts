// Making a group follow a list: of keys, or of rows that people edit. Adding comes first, because it does not wait.
import * as Effect from "effect/Effect"
import * as MutableHashSet from "effect/MutableHashSet"
import { type CancelTimeout, InvalidInterval, InvalidOption } from "../../PollingError.ts"
import { isBadOption, requireFunction, requireOptions } from "../options/require.ts"
import { show } from "../options/show.ts"
import { annotateLogs } from "../runtime/context.ts"
import { KEY, keyText, log } from "../telemetry/logs.ts"
import type { Entry, Group } from "./group.ts"
import { type Changes, requireList, type Slot, twoRows } from "./rows.ts"

/** A bad option, reworded to say whose it is. */
const namingKey = (defect: unknown, key: unknown): unknown => {
  if (!isBadOption(defect)) return defect
  const option = `${defect.option} of key ${show(key)}`
  return defect._tag === "InvalidOption"
    ? new InvalidOption({ ...defect, option })
    : new InvalidInterval({ ...defect, option })
}

export const reconcile = (
  group: Group,
  keys: Iterable<unknown>,
  entry: (key: unknown) => Entry
): Effect.Effect<void, CancelTimeout> =>
  Effect.suspend(() => {
    requireList("keys", keys)
    const wanted = MutableHashSet.fromIterable(keys)
    // One tenant's bad settings must not keep the others from starting or stopping, so they are raised last.
    const defects: Array<unknown> = []
    const addNew = (key: unknown): Effect.Effect<unknown> => {
      const added = Effect.suspend((): Effect.Effect<unknown> => {
        if (group.get(key) !== undefined) return Effect.void
        const options = entry(key)
        return group.add(key, options.task, options)
      })
      return Effect.catchDefect(added, (defect) => Effect.sync(() => defects.push(namingKey(defect, key))))
    }
    return Effect.forEach(wanted, addNew, { discard: true }).pipe(
      Effect.andThen(group.removeOthers((key) => MutableHashSet.has(wanted, key))),
      Effect.ensuring(Effect.suspend(() => (defects.length === 0 ? Effect.void : Effect.die(defects[0]))))
    )
  })

export const reconcileBy = (
  group: Group,
  list: Iterable<unknown>,
  keyOf: (row: unknown) => unknown,
  entry: (row: unknown) => Entry
): Effect.Effect<void, CancelTimeout> =>
  // A row that has been seen is not looked at again, so nothing may come between seeing it and acting on it.
  Effect.uninterruptibleMask((restore) => {
    requireList("rows", list)
    requireFunction("key", keyOf)
    requireFunction("entry", entry)
    const { rows } = group
    const refuse = (slot: Slot, defect: unknown): void =>
      log(annotateLogs(group.groupContext, { [KEY]: keyText(slot.key) }), rows.refuse(slot, defect))

    const apply = ({ row, seen, slot }: Changes["changed"][number]): Effect.Effect<unknown> => {
      const added = Effect.suspend(() => {
        // The key has been removed, or given a task by `add`, since.
        if (!rows.has(slot.key)) return Effect.void
        const options = entry(row)
        requireOptions("entry", options, '{ task, schedule: "1 minute" }')
        return Effect.map(group.add(slot.key, options.task, options, true), () => rows.markUsed(slot, seen))
      })
      return Effect.catchDefect(added, (defect) => Effect.sync(() => refuse(slot, namingKey(defect, slot.key))))
    }
    const edit = Effect.suspend(() => {
      const { changed, duplicated } = rows.compare(list, keyOf)
      for (const slot of duplicated) refuse(slot, twoRows(slot.key))
      return Effect.forEach(changed, apply, { discard: true })
    })
    const removeOthers = restore(group.removeOthers((key) => rows.has(key)))
    return Effect.andThen(group.editing.withPermit(edit), removeOthers)
  })
