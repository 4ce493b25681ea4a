// All that the library asks of a service's tables. `statements.ts` answers in SQL, and the simulation from a model.
//
// A task runs where its row says. A claim writes the replica's lease into `owner` and counts `term` up, and every later
// write names both, so a replica that has lost the row changes nothing. A lease that has expired is still good until
// another replica revokes it. Only then can its rows be claimed.
//
// Times are the database's epoch milliseconds, and flags are 0 or 1.
import type * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Command, KeyQuery } from "../../../telemetry/registry.ts"

export type Query<A> = Effect.Effect<A, SqlError>

/** The most rows in one statement. */
export const BATCH = 2000

export const batchesOf = <A>(all: ReadonlyArray<A>): Array<ReadonlyArray<A>> =>
  Array.from({ length: Math.ceil(all.length / BATCH) }, (_, at) => all.slice(at * BATCH, (at + 1) * BATCH))

export interface Address {
  /** The number of the task's name. */
  readonly name: number
  /** The id of its key. */
  readonly id: string
}

/** An address as the key of a Map. */
export const addressText = ({ id, name }: Address): string => `${name} ${id}`

/** Stands for all the keys of a name, in place of a key's id. It is no key's. */
export const WHOLE_NAME = "*"

/** The proof that a replica holds a row. */
export interface Claim extends Address {
  readonly owner: string
  readonly term: number
}

/** The commands for a whole name, or for one key. Each pause or resume of a name begins a round. */
export interface Commands {
  paused: number
  /** When the last pause was given, in microseconds. It is 0 if that is not known. */
  pausedAt: number
  pauseRound: number
  /** Grows with each request. It never has a value twice, even if the database goes back in time. */
  requests: number
}

/** What other processes write to a row for its owner. */
export interface News extends Commands {
  /** Grows with each of their writes, as `requests` does. The owner answers with the last that it has seen. */
  revision: number
  /** Another replica has the row's shard, and its key. */
  wanted: number
  /** The requests of `runFor` that await their run, as `runs.ts` writes them. */
  runFor: string | null
}

/** What an owner writes to its row. */
export interface OwnerColumns {
  /** The requests for the key and for its name, added up, before the last run that has ended. */
  served: number
  /** The same, before the last run that has begun. */
  serving: number | null
  /** The runs in a row that ended with their process. */
  crashes: number
  runs: number
  failures: number
  lastSuccessAt: number | null
  endedAt: number | null
  succeeded: number
  nextRunAt: number | null
  match: number | null
  /** The fingerprint of the schedule that chose `nextRunAt`. */
  schedule: string | null
  /** The match of a cron that the next run is aimed at, or `NO_MATCH`. It is `null` where that is not known. */
  nextMatch: number | null
  failuresInARow: number | null
  /** When the first of those ended. Release 0.3.0 leaves it as it is, so it counts only if no success came later. */
  failingSince: number | null
  /** The replica whose lease expired during the run of `runningSince`, until the next owner has recorded that run. */
  lostBy: string | null
  runningSince: number | null
  /** From when the task is unhealthy, for the reason in `trouble`. */
  troubleAt: number | null
}

export const NO_MATCH = -1

/** The kinds of trouble, from the mildest. A pause excuses the first. The last, with no run in flight, is a fault. */
export const TROUBLE = { old: 0, badRow: 1, orphaned: 2, stuck: 3, stalled: 4 } as const

/** What an owner writes only when it has changed. Texts are JSON. */
export interface Notes {
  /** The record of what is due, as `storedProgress.ts` reads it. */
  progress: string
  /** Its count of missed matches and the latest of them, for the sums over a name. */
  missed: number
  missedAt: number
  words: string
  lastRun: string
  lastFailure: string
  /** When that failure ended. */
  failedAt: number
  recent: string
  trouble: string
  troubleKind: number
  /** A request of `runFor` that has had its run, and is to be taken out. */
  finishedRerun: string
}

export interface Row extends News, OwnerColumns {
  name: number
  id: string
  owner: string
  term: number
  /** A number that few other rows have. */
  hash: number
  /** The end of the wait after repeated crashes. */
  heldUntil: number | null
  /** When a replica of this release or a later one first had it. */
  since: number | null
  progress: string | null
  words: string | null
  recent: string | null
}

/** What the tables say of a row that names a lease as its owner. */
export interface OwnedRow extends Address, News {
  readonly term: number
  readonly hash: number
  readonly served: number
  readonly checksum: number
}

export const CHECKSUM_PRIME = 65_521

/** Stands for a row as its owner last stored it. The sum over a lease's rows shows whether any has changed under it. */
export const checksumOf = (row: Pick<Row, "hash" | "term" | "runs">, seen: number): number =>
  row.hash + row.term + row.runs + (seen % CHECKSUM_PRIME)

export interface RowToSave {
  readonly row: Row
  readonly running: boolean
  /** Sets the row free. */
  readonly leaving: boolean
  /** It is set free because its key has left the list. */
  readonly dropped: boolean
  readonly notes: Partial<Notes> | undefined
}

export interface FreeRow extends Address {
  readonly hash: number
}

export interface UnclaimedRow extends Address {
  /** Its task could begin. */
  readonly due: number
}

/** What a replica says of itself with each renewal of its lease. That gets through when it cannot write its rows. */
export interface LeaseNotes {
  /** The numbers of the names of which it has taken up the whole list of keys. */
  readonly listedNames: ReadonlyArray<number>
  /** It has claimed the row of each of its keys that was free by this time. With `null`, the stored time stays. */
  readonly claimedUpTo: number | null
  /** The pauses of whole names that its tasks obey, with their runs in flight stored. Each is `number:round`. */
  readonly heardPauses: ReadonlyArray<string>
  /** The tasks that could begin and have not, as `addressText` writes them. */
  readonly stalled: ReadonlyArray<string>
}

export interface Folded {
  readonly changed: boolean
  /** There were requests, and no replica is alive that would fold what is left of them. */
  readonly unattended: boolean
}

/** A row that has been free for `grace` is anyone's to adopt. */
export interface PollQuery {
  readonly lease: string
  /** The ids of the replica's names. */
  readonly names: ReadonlyArray<string>
  readonly grace: number
  /** The replica has seen the rows that became free up to this time. */
  readonly seenUpTo: number
}

/** The answer to a poll of the tables. Its flags say which further questions are worth asking. */
export interface PollResult {
  readonly now: number
  /** The replica's own lease is there, and has not run out. */
  readonly leased: boolean
  /** Another lease has not been revoked. */
  readonly company: boolean
  /** Another has run out. */
  readonly expired: boolean
  /** Another was renewed in the future, by a clock that has been set back since. */
  readonly ahead: boolean
  /** One ended more than `grace` ago. */
  readonly abandoned: boolean
  readonly news: boolean
  /** A row has become adoptable since `seenUpTo`. */
  readonly freed: boolean
  /** There are requests to fold into the rows. */
  readonly foldable: boolean
  readonly names: ReadonlyArray<NameRow>
}

export interface NameRow extends Commands {
  readonly id: string
  readonly number: number
  /** When its oldest command that is not yet folded was given. */
  readonly unfoldedSince: number | null
}

/** Some sums over the rows, however many there are. They leave out the rows that were free by a given time. */
export interface Totals {
  /** Of the checksums of the lease's rows. */
  readonly owned: number
  /** Of the hashes of the rows of the replica's names that were free by `seenUpTo`, or became free in the future. */
  readonly adoptable: number
  /** The number of rows of those names, and of those among them that were not free by `seenUpTo`. */
  readonly rows: number
  readonly newerRows: number
}

/** A task's name and its keys, as `text.ts` writes them. */
export interface Name {
  readonly id: string
  readonly text: string
}

export interface KeyId {
  readonly id: string
  /** The text of a key whose id is a digest. */
  readonly longKey: string | null
}

/** No update here waits long for a row's lock: it leaves that row out, and its caller asks again. */
export interface ReplicaTables {
  openLease(lease: string, replica: string, life: number): Query<unknown>
  /** False if it has been revoked, or is gone. With `ahead`, it counts as renewed that far in the future. */
  renewLease(lease: string, life: number, ahead: number, notes: LeaseNotes): Query<boolean>
  /** Gives a lease up, and with it all its rows at once. */
  closeLease(lease: string): Query<unknown>
  /** Revokes the other leases that have run out, and ends the transactions that were fenced by them. */
  revokeExpired(own: string): Query<unknown>
  /** Has the other leases that are `ahead` count from now. */
  retimeLeases(own: string): Query<unknown>
  /**
   * Frees a batch of the rows that nobody has claimed from leases which ended at least `age` ago, as if it had done so
   * `backdated` ago. Then it removes the leases that have no row left. True if there may be more.
   */
  freeAbandoned(age: number, backdated: number): Query<boolean>
  /** Describes the transactions, older than `age`, that may keep a lease or its rows from being taken over. */
  holdUps(age: number): Query<ReadonlyArray<string>>

  /** Makes sure that a name and these keys of it have rows. Gives the number of keys that had none. */
  insertKeys(name: Name, keys: ReadonlyArray<KeyId>): Query<number>
  /** Notes that these names are in use, and removes what no replica has had for a long time. */
  sweep(names: ReadonlyArray<number>): Query<unknown>

  /** All that an idle replica asks twice a second. */
  poll(query: PollQuery): Query<PollResult>
  totals(query: PollQuery, since: number): Query<Totals>
  /** The rows of a lease: all, or those with news. */
  owned(lease: string, which: "all" | "news"): Query<ReadonlyArray<OwnedRow>>
  /** The rows that became free after `seenUpTo`, and by `upTo`. */
  adoptable(query: PollQuery, upTo: number): Query<ReadonlyArray<FreeRow>>
  /** Those of `rows` that have been free for the grace, and those that name the replica's lease already. */
  adoptableAmong(query: PollQuery, rows: ReadonlyArray<Address>): Query<ReadonlyArray<UnclaimedRow>>
  /** Moves requests into the rows. A process that is `stopping` leaves none behind, unless a replica would fold them. */
  fold(stopping: boolean): Query<Folded>

  /** Takes the rows that are free, those of a revoked lease, and those that name this lease already. */
  claim(lease: string, rows: ReadonlyArray<Address>): Query<ReadonlyArray<Row>>
  /** Asks the owners of rows to give them up. */
  askFor(rows: ReadonlyArray<Address>): Query<unknown>
  /** Says of each row how it went. `saved` is read when the statement is sent. */
  save(saved: () => ReadonlyArray<RowToSave>): Query<ReadonlyArray<"saved" | "locked" | "lost">>
  /** Sets rows free, and leaves them otherwise as they are. */
  release(claims: ReadonlyArray<Claim>): Query<unknown>
}

/** What Effect's Sharding needs. A runner is alive, and its locks hold, for as long as its replica has a lease. */
export interface ShardTables {
  /** Gives the runner's machine id. */
  announce(address: string, runner: string): Query<number>
  withdraw(address: string, life: number): Query<unknown>
  runners(life: number): Query<ReadonlyArray<string>>
  /** Each gives the shards that the runner then has. */
  lockShards(address: string, shards: ReadonlyArray<string>, life: number): Query<ReadonlyArray<string>>
  keepShards(address: string): Query<ReadonlyArray<string>>
  unlockShards(address: string, shards: ReadonlyArray<string>): Query<unknown>
}

/** The ids of a name and, unless all its keys are meant, of a key. */
export interface Target {
  readonly name: string
  readonly key: string | undefined
}

export interface Figures {
  readonly paused: number
  readonly runs: number
  readonly failures: number
  readonly lastSuccessAt: number | null
  readonly nextRunAt: number | null
  readonly owner: string | null
}

export interface KeyFigures extends Figures {
  readonly id: string
  readonly key: string
}

/** What an operator sees of a task. */
export interface View extends Figures {
  readonly missed: number | null
  readonly missedAt: number | null
  /** One of `TROUBLE`. */
  readonly trouble: number | null
  readonly problem: string | null
  readonly stuck: number
  readonly failingSince: number | null
  readonly running: number
  readonly runningSince: number | null
  readonly failuresInARow: number | null
  /** The number of reruns that wait or run, and the first of them as `runs.ts` writes them. */
  readonly rerunCount: number
  readonly reruns: string | null
  readonly words: string | null
  readonly lastRun: string | null
  readonly lastFailure: string | null
  readonly recent: string | null
}

export interface KeyView extends View, KeyFigures {
  /** No replica has the key any more. */
  readonly gone: number
}

/** A name's keys, taken together. Each list is JSON, and has items that begin with a key. */
export interface NameView extends View {
  readonly name: string
  /** Its rows, less those of keys that are gone, and those among them with no key, in trouble, and with a live owner. */
  readonly size: number
  readonly single: number
  readonly unhealthy: number
  readonly owned: number
  /** Those whose last run failed, and those that are paused. */
  readonly failing: number
  readonly pausedKeys: number
  /** It differs from `words` if the keys have different schedules. */
  readonly otherWords: string | null
  readonly keysInTrouble: string | null
  readonly keysLastRun: string | null
  readonly keysFailures: string | null
}

/** Some keys by their ids, or a page of those that are not gone. Its `search` may find too many, and never too few. */
export type KeyPage = { readonly ids: ReadonlyArray<string> } | (KeyQuery & { readonly after: string })

export interface NameState {
  readonly now: number
  readonly number: number
  /** When the oldest command for the target that is not yet folded was given. Reruns do not count. */
  readonly unfoldedSince: number | null
}

/** What a task has in flight, due or asked for, at the time `now`. */
export interface Workload
  extends
    Pick<Row, "id" | "revision" | "paused" | "pausedAt" | "runs" | "served">,
    Pick<Row, "nextRunAt" | "endedAt" | "succeeded"> {
  readonly now: number
  readonly gone: number
  /** A live replica has it. */
  readonly owned: number
  /** The last `revision` that its replica has heard. */
  readonly seen: number
  /** Its name is paused as a whole, and its replica may not know that yet. */
  readonly pauseIsUnheard: number
  readonly running: number
  /** The requests for the key and for its name, added up. */
  readonly asked: number
  /** Those that wait or run, as `runs.ts` writes them. */
  readonly reruns: string | null
  /** No replica has said yet when its first run is. */
  readonly untimed: number
  /** The record of what is due. It is left out unless the next run's time has come. */
  readonly progress: string | null
}

/** For any process. Inside the caller's transaction, these are part of it. */
export interface SteeringTables {
  /** False if there is no such name or key, or if it asks for a run of a key that has gone. */
  command(target: Target, command: Command): Query<boolean>
  /** As `fold`, on any connection. */
  foldGiven(stopping: boolean): Query<Folded>
  /** A key that has gone has no say in its name's pause, next run or owner. */
  figures(target: Target): Query<Figures | undefined>
  /** All, or the one with this id. */
  names(id: string | undefined): Query<ReadonlyArray<Name>>
  /** At most a batch, in the order of their ids. */
  keys(name: string, after: string | undefined): Query<ReadonlyArray<KeyFigures>>
  /** Of all names, or the one with this id. A row that has been free for `grace` has no replica. */
  nameViews(id: string | undefined, grace: number): Query<ReadonlyArray<NameView>>
  keyViews(name: string, page: KeyPage, grace: number): Query<ReadonlyArray<KeyView>>
  nameState(target: Target): Query<NameState | undefined>
  /** Of the keys with these ids. Without any, of those that have not gone and may have work, or have no replica. */
  workloads(name: number, ids?: ReadonlyArray<string>): Query<ReadonlyArray<Workload>>
  /** Removes the name or key, unless a live replica has it. Nothing if there is none. */
  forget(target: Target): Query<"forgotten" | "in use" | undefined>
}

export interface Value extends KeyId {
  readonly text: string
}

export interface Write extends Value {
  /** The write lands only while this is good. Until it commits, no replica can take that task. */
  readonly claim: Claim | undefined
}

/** Inside the caller's transaction, these are part of it. */
export interface ValueTables {
  readValues(ids: ReadonlyArray<string>): Query<ReadonlyArray<string | undefined>>
  /** Says of each write whether it landed. */
  writeValues(writes: ReadonlyArray<Write>): Query<ReadonlyArray<boolean>>
  /** Deletes one value, or all. False if the claim is no longer good. */
  eraseValues(id: string | undefined, claim: Claim | undefined): Query<boolean>
  readonly valueKeys: Query<ReadonlyArray<string>>
  readonly countValues: Query<number>
}

export interface ImportTables {
  readonly hasImported: Query<boolean>
  /** It overwrites nothing. Gives the number of cursors that were there already, with another position. */
  import(records: ReadonlyArray<Value>, cursors: ReadonlyArray<Value>): Query<number>
  finishImport(count: number): Query<unknown>
  importedRecords(ids: ReadonlyArray<string>): Query<ReadonlyArray<string | undefined>>
}

export interface Tables extends ReplicaTables, ShardTables, SteeringTables, ValueTables, ImportTables {
  /** Makes whatever is missing. Gives the error that kept it from adding columns to tables which work without them. */
  readonly prepare: Query<SqlError | undefined>
}
