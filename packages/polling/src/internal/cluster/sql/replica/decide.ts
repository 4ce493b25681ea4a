// What a replica is to claim, run, write and give up: plain functions of the rows, its keys and the time.
//
// Sharding says where a key belongs, and the key's row says where it runs:
//
// - A replica claims the free rows of its keys in its shards, and asks for those that another replica holds.
// - It gives a row up when it is asked and the shard is not its own, or when it no longer has the key.
// - It adopts a row that has stayed free for a while, since the replica with that shard evidently lacks the key.
//
// So a task goes on where it is until its next owner is ready for it.
import { type Rerun, rerunsIn } from "../tables/runs.ts"
import { addressText, type Commands, NO_MATCH, type OwnedRow, type Row, type Totals } from "../tables/tables.ts"
import type { Timings } from "./environment.ts"

/** Beyond its look at the runners, Sharding may need this long for the lock of a shard. */
const LOCK_WITHIN = 2000

/** A clock that moves further than this at once has been set. A smaller move is waited out. */
export const CLOCK_STEP = 5000

/** How long a free row is left to the replica that has its shard. */
export const graceOf = (timings: Timings): number => timings.refreshAssignmentsInterval + LOCK_WITHIN

/** No key has gone before its row has been free for this long. By then a replica that has the key usually adopts it. */
export const goneAfter = (timings: Timings): number => 2 * graceOf(timings)

/** A task that could begin is unhealthy once it has not for this long. By then any takeover is over. */
export const stalledAfter = (timings: Timings): number => 2 * timings.shardLockExpiration

/** After an outage every lease may have expired. The first replica to come back leaves the others time to renew theirs. */
export const mayRevoke = (sinceRecovery: number, timings: Timings): boolean =>
  sinceRecovery >= Math.min(3000, timings.shardLockExpiration / 3)

/** The totals read every row in use, so they get at most a fiftieth of the time. `took` is what they needed last. */
export const totalsEvery = (took: number, timings: Timings): number =>
  Math.max(timings.shardLockRefreshInterval, Math.min(50 * took, timings.shardLockExpiration))

/** What to read or write again, when the tables' totals are not those that the replica expects. */
export interface Repairs {
  /** A row that it holds, or once held, is not as it left it. */
  readonly compare: boolean
  /** There may be free rows for which it has a key. */
  readonly adopt: boolean
  /** Rows have gone. */
  readonly insertKeys: boolean
}

export const repairsFor = (found: Totals, expected: Omit<Totals, "newerRows">): Repairs => ({
  compare: found.owned !== expected.owned,
  adopt: found.adoptable !== expected.adoptable || found.rows < expected.rows,
  insertKeys: found.rows < expected.rows
})

export interface Difference<Held> {
  /** The replica holds these, and the tables agree. */
  readonly kept: ReadonlyArray<readonly [Held, OwnedRow]>
  /** The tables say that they are not the replica's. */
  readonly lost: ReadonlyArray<Held>
  /** The tables say that they are the replica's, and it does not run them. So nobody does. */
  readonly stray: ReadonlyArray<OwnedRow>
}

export const compare = <Held extends { readonly row: Row }>(
  held: Iterable<Held>,
  owned: Iterable<OwnedRow>
): Difference<Held> => {
  const unmatched = new Map(Array.from(held, (each) => [addressText(each.row), each]))
  const kept: Array<readonly [Held, OwnedRow]> = []
  const stray: Array<OwnedRow> = []
  for (const row of owned) {
    const match = unmatched.get(addressText(row))
    if (match?.row.term === row.term && unmatched.delete(addressText(row))) kept.push([match, row])
    else stray.push(row)
  }
  return { kept, lost: Array.from(unmatched.values()), stray }
}

export const shouldGiveUp = (row: Pick<Row, "wanted">, ownShard: boolean): boolean => row.wanted === 1 && !ownShard

export const sameCommands = (a: Commands, b: Commands | undefined): boolean =>
  a.paused === b?.paused && a.pausedAt === b.pausedAt && a.pauseRound === b.pauseRound && a.requests === b.requests

/** A key's round can be a later one than its name's, when the name was read first. */
const laterPause = (key: Commands, name: Commands): Commands => (key.pauseRound >= name.pauseRound ? key : name)

export const isPaused = (key: Commands, name: Commands): boolean => laterPause(key, name).paused === 1

/** In epoch milliseconds, or 0 if that is not stored. */
export const pauseTime = (key: Commands, name: Commands): number => Math.floor(laterPause(key, name).pausedAt / 1000)

export interface NextRerun extends Rerun {
  readonly askedInPause: boolean
}

/** The oldest rerun that may run. A pause holds back those that were asked for before it. */
export const nextRerun = (row: Row, name: Commands): NextRerun | undefined => {
  const { paused, pausedAt } = laterPause(row, name)
  for (const rerun of rerunsIn(row.runFor)) {
    if (paused === 0 || rerun.askedAt > pausedAt) return { ...rerun, askedInPause: paused === 1 }
  }
  return undefined
}

/**
 * Whether the task must be asked to run: the sum of requests `given` has grown since it was `passedOn`. A smaller sum
 * means that the database has gone back in time, and then the row's own `served` decides.
 */
export const isRequested = (given: number, passedOn: number, served: number): boolean =>
  given > passedOn || (given < passedOn && given !== served)

/** What is left of the wait after repeated crashes. A request that came after the last of them began ends it. */
export const crashWait = (row: Row, given: number, now: number): number =>
  row.crashes < 2 || row.heldUntil === null || given > (row.serving ?? Infinity) ? 0 : Math.max(0, row.heldUntil - now)

/** How far a row's times lie in the future, by a clock that has been set back since. */
export const aheadOf = (row: Row, now: number): number =>
  row.endedAt !== null && row.endedAt > now + CLOCK_STEP ? row.endedAt - now : 0

/** The row's times, `by` earlier. */
export const setBack = (row: Row, by: number): Partial<Row> => {
  const earlier = (time: number | null): number | null => (time === null ? null : time - by)
  const { endedAt, heldUntil, lastSuccessAt, nextRunAt, since } = row
  return {
    endedAt: earlier(endedAt),
    heldUntil: earlier(heldUntil),
    lastSuccessAt: earlier(lastSuccessAt),
    nextRunAt: earlier(nextRunAt),
    since: earlier(since),
    match: null,
    nextMatch: NO_MATCH
  }
}
