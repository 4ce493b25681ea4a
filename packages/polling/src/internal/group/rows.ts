// `reconcileBy` makes a group follow a list of rows. This remembers each key's last row, to tell which rows have
// changed.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import { isIterable } from "effect/Predicate"
import { InvalidOption } from "../../PollingError.ts"
import { errorText } from "../telemetry/errorText.ts"
import { ByKey } from "./byKey.ts"

/** A string would pass for a list of its letters, and nothing for an empty list. Either would remove every task. */
export const requireList = (option: string, list: unknown): void => {
  if (typeof list === "object" && isIterable(list)) return
  throw new InvalidOption({ option, value: list, expected: `an array or another iterable of ${option}` })
}

export const BAD_ROW = "Its row is not usable."

const NONE: unique symbol = Symbol()
const DUPLICATE: unique symbol = Symbol()

/** What is remembered of one key's row. */
export interface Slot {
  readonly key: unknown
  /** The last row that was seen, good or bad. */
  seen: unknown
  /** The row that the key's task was made from. */
  used: unknown
  /** The number of the last list that had this key. */
  listNumber: number
}

export interface Changes {
  /** The keys that need a new task, made from `row`. `seen` is the slot's copy of that row. */
  readonly changed: ReadonlyArray<{ readonly slot: Slot; readonly row: unknown; readonly seen: unknown }>
  /** Keys that have more than one row, and had not the last time. */
  readonly duplicated: ReadonlyArray<Slot>
}

export class Rows {
  /** Why a key's latest row is not usable, in the error's words. */
  readonly badRows: ByKey<{ readonly key: unknown; readonly error: string }> = new ByKey()
  private readonly slots: ByKey<Slot> = new ByKey()
  private listNumber: number = 0

  /** Takes `rows` for the present ones, and forgets other keys. If `keyOf` throws, nothing has changed. */
  compare(rows: Iterable<unknown>, keyOf: (row: unknown) => unknown): Changes {
    const all = Array.from(rows)
    const keys = all.map((row) => keyOf(row))
    const listNumber = ++this.listNumber
    const differing = new Map<Slot, unknown>()
    let present = 0
    for (let index = 0; index < all.length; index++) {
      const key = keys[index]
      let slot = this.slots.get(key)
      if (slot === undefined) this.slots.set(key, (slot = { key, seen: NONE, used: NONE, listNumber: 0 }))
      if (slot.listNumber === listNumber) differing.set(slot, DUPLICATE)
      else if (!sameRow(slot.seen, all[index])) differing.set(slot, all[index])
      if (slot.listNumber !== listNumber) present++
      slot.listNumber = listNumber
    }
    if (present < this.slots.size)
      for (const slot of this.slots.values()) if (slot.listNumber !== listNumber) this.forget(slot.key)

    const changes = { changed: [] as Array<Changes["changed"][number]>, duplicated: [] as Array<Slot> }
    for (const [slot, row] of differing) {
      if (row === slot.seen) continue
      slot.seen = copyOf(row)
      if (row === DUPLICATE) changes.duplicated.push(slot)
      // An unusable row has been changed back to the one that the task was made from.
      else if (sameRow(slot.used, row)) this.badRows.delete(slot.key)
      else changes.changed.push({ slot, row, seen: slot.seen })
    }
    return changes
  }

  has(key: unknown): boolean {
    return this.slots.get(key) !== undefined
  }

  /** The key now has a task of the row `seen`. */
  markUsed(slot: Slot, seen: unknown): void {
    slot.used = seen
    if (slot.seen === seen) this.badRows.delete(slot.key)
  }

  /**
   * Notes that the row which was seen last is not usable, and gives the line for the log. A row that changes and is
   * still unusable for the same reason gets none: its task may well be writing to it at every run.
   */
  refuse({ key }: Slot, defect: unknown): Effect.Effect<void> {
    const cause = Cause.die(defect)
    const error = errorText(cause)
    if (this.badRows.get(key)?.error === error) return Effect.void
    if (this.has(key)) this.badRows.set(key, { key, error })
    return Effect.logError(
      "Polling cannot use the row of this key. A task that the key already has goes on, but none is started",
      cause
    )
  }

  /** The key's next row is new, whatever it holds. */
  forget(key: unknown): void {
    this.slots.delete(key)
    this.badRows.delete(key)
  }
}

export const twoRows = (key: unknown): InvalidOption =>
  new InvalidOption({ option: "key of two rows", value: key, expected: "each row a key of its own" })

const isPlain = (row: unknown): row is Record<string, unknown> => {
  const prototype = typeof row === "object" && row !== null ? Object.getPrototypeOf(row) : undefined
  return (prototype === Object.prototype || prototype === null) && !Equal.isEqual(row)
}

/** So that a row which is edited in place differs too. */
const copyOf = (row: unknown): unknown => (isPlain(row) ? { ...row } : row)

/**
 * Compares as `Equal.equals` does. That caches every pair of objects, so plain rows are compared here field by field.
 */
const sameRow = (a: unknown, b: unknown): boolean => {
  if (a instanceof Date && b instanceof Date) return Object.is(a.getTime(), b.getTime())
  if (!isPlain(a) || !isPlain(b)) return Equal.equals(a, b)
  let fields = 0
  for (const field in a) {
    const [x, y] = [a[field], b[field]]
    if (x === y ? y === undefined && !(field in b) : !(x instanceof Date ? sameRow(x, y) : Equal.equals(x, y)))
      return false
    fields++
  }
  for (const _ in b) fields--
  return fields === 0
}
