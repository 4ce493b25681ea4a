// The tasks that could begin a run and have not, as their replica sees them. This catches every fault of the database
// that still lets the replica renew its lease.
import { healthOf } from "../../../telemetry/health.ts"
import { keyText } from "../../../telemetry/logs.ts"
import { addressText, WHOLE_NAME } from "../tables/tables.ts"
import type { Member, LocalName } from "./heldRow.ts"

export interface Stall {
  readonly localName: LocalName
  /** Nothing if it may concern any key of the name. */
  readonly member: Member | undefined
  readonly cause: string
}

export const CAUSES = {
  unstored: "the database does not store its start or its move",
  unclaimed: "the database does not let this replica take it",
  missing: "the database does not store its key",
  unfolded: "the database does not take a command that was given for it",
  unheard: "this replica cannot read its commands from the database"
}

/** Words for the stalls of one name, which have lasted for at least `mustBeginWithin`. */
export const problemOf = ([first, ...others]: ReadonlyArray<Stall>, mustBeginWithin: number): string | undefined => {
  if (first === undefined) return undefined
  const problem = healthOf({ couldBeginFor: mustBeginWithin, mustBeginWithin })?.problem
  const key = first.member?.key
  const which =
    key === undefined
      ? ""
      : ` for the key ${keyText(key).slice(0, 120)}${others.length > 0 ? ` and ${others.length} more` : ""}`
  return `${problem} The cause${which} is that ${first.cause}.`
}

/** A lease names at most this many keys, and beyond that their names. */
const KEYS_NAMED = 200

/** The addresses of the stalled rows, for the notes of the lease. */
export const stalledAddresses = (stalls: ReadonlyArray<Stall>): Array<string> => {
  // The tables show by themselves which keys such a command is for.
  const noted = stalls.filter(({ cause }) => cause !== CAUSES.unfolded)
  const addresses = noted.flatMap(({ member, localName: { row } }, at) =>
    row === undefined
      ? []
      : addressText({ name: row.number, id: (at < KEYS_NAMED ? member?.id : undefined) ?? WHOLE_NAME })
  )
  return Array.from(new Set(addresses))
}
