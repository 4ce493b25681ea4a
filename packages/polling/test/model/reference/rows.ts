// What a group remembers of the rows that `reconcileBy` has been given.
import type { Row } from "../program.ts"
import type { KeyRow, Pending, World } from "./state.ts"

const TWICE = "twice"

export const rowOf = (world: World, key: number | undefined): KeyRow | undefined =>
  world.rows.find((row) => row.key === key)

export const forgetRows = (world: World, isGone: (key: number) => boolean): void =>
  void (world.rows = world.rows.filter(({ key }) => !isGone(key)))

export const updateRow = (world: World, key: number, changes: Partial<KeyRow>): void =>
  void (world.rows = world.rows.map((row) => (row.key === key ? { ...row, ...changes } : row)))

/** A row that changes and is still spoilt in the same way is not logged again. */
export const refuseRow = (world: World, key: number, how: string): void => {
  if (rowOf(world, key)?.unusable !== how) world.errorLogs++
  updateRow(world, key, { unusable: how })
}

/** Takes `rows` for the present ones, and gives the keys whose entry is to be asked for. */
export const compareRows = (world: World, { id }: Pending, rows: ReadonlyArray<Row>): Array<number> => {
  const keys = [...new Set(rows.map(({ slot }) => slot))]
  forgetRows(world, (key) => !keys.includes(key))
  return keys.filter((key) => {
    const [row, second] = rows.filter(({ slot }) => slot === key)
    const seen = second === undefined ? `${row!.version}${row!.bad ?? ""}` : TWICE
    if (rowOf(world, key) === undefined)
      world.rows = [...world.rows, { key, seen: "", by: id, used: "", unusable: undefined }]
    const known = rowOf(world, key)!
    if (known.seen === seen) return false
    updateRow(world, key, { seen, by: id })
    if (seen === TWICE) refuseRow(world, key, TWICE)
    // A row that was spoilt is as it was before, and the key's task is still that row's.
    else if (seen === known.used) updateRow(world, key, { unusable: undefined })
    return seen !== TWICE && seen !== known.used
  })
}
