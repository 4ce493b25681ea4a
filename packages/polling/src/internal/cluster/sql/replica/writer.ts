// Stores what a replica's tasks have done. A row that changes several times between two batches is written once.
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import * as Semaphore from "effect/Semaphore"
import { BATCH, type RowToSave } from "../tables/tables.ts"
import type { Environment } from "./environment.ts"

/** The pause between batches that no run waits for. A crash can lose the changes of this many milliseconds. */
const GAP = 100

/** How long a stop waits for a database that stores nothing. */
const SAVE_WITHIN = 5000

/** A row that this replica holds. */
export interface WritableRow {
  /** Nothing more is to be written. */
  readonly isLost: boolean
  /** What to write now. */
  toRow(): RowToSave
  /** The last `toRow` has been written. */
  saved(): void
  /** The row has another owner. */
  lost(): void
}

export class Writer {
  private readonly env: Environment
  private readonly changed: Set<WritableRow> = new Set()
  /** The changed rows that a run or a hand-over waits for. They are written first, and without a pause. */
  private readonly awaited: Set<WritableRow> = new Set()
  /** Rows to set free that have nothing new to store. They go last. */
  private readonly unchanged: Set<WritableRow> = new Set()
  private batchHasChanges: boolean = false
  private readonly anyChanged: Latch.Latch = Latch.makeUnsafe()
  private readonly anyAwaited: Latch.Latch = Latch.makeUnsafe()
  private batchEnded: Latch.Latch = Latch.makeUnsafe()
  /** The batch that is being stored. */
  private inFlight: ReadonlyArray<WritableRow> = []
  /** For each `flush` that waits, the rows that it still waits for. */
  private readonly flushes: Map<Set<WritableRow>, () => void> = new Map()
  private readonly mutex: Semaphore.Semaphore = Semaphore.makeUnsafe(1)

  constructor(env: Environment) {
    this.env = env
  }

  write(row: WritableRow, awaited: boolean): void {
    if (awaited) {
      this.changed.delete(row)
      this.awaited.add(row)
      this.anyAwaited.openUnsafe()
    } else if (!this.awaited.has(row)) {
      this.changed.add(row)
    }
    this.anyChanged.openUnsafe()
  }

  /** For a row that is to be set free. */
  free(row: WritableRow): void {
    if (this.changed.has(row) || this.awaited.has(row)) return this.write(row, true)
    this.unchanged.add(row)
    this.anyChanged.openUnsafe()
    this.anyAwaited.openUnsafe()
  }

  /** The number of rows to set free, if all that their tasks have done is stored. */
  get rowsOnlyToFree(): number | undefined {
    return this.batchHasChanges || this.changed.size + this.awaited.size > 0 ? undefined : this.unchanged.size
  }

  /** Stores what has changed so far in these rows, without a pause between batches, and waits for that. */
  flush(some: ReadonlyArray<WritableRow>): Effect.Effect<void> {
    return Effect.callback((resume) => {
      const inFlight = new Set(this.inFlight)
      const isUnstored = (row: WritableRow): boolean =>
        inFlight.has(row) || this.awaited.has(row) || this.changed.has(row)
      const rows = new Set(some.filter((row) => !row.isLost && isUnstored(row)))
      if (rows.size === 0) return resume(Effect.void)
      this.flushes.set(rows, () => resume(Effect.void))
      for (const row of rows) this.write(row, true)
      return Effect.sync(() => this.flushes.delete(rows))
    })
  }

  /** Ends each flush whose rows are all stored. Pass only the flushes that began before this batch was taken. */
  private endFlushes(flushes: ReadonlyArray<Set<WritableRow>>, stored: ReadonlyArray<WritableRow>): void {
    for (const rows of flushes) {
      for (const row of stored) rows.delete(row)
      for (const row of rows) if (row.isLost) rows.delete(row)
      const resume = rows.size === 0 ? this.flushes.get(rows) : undefined
      if (resume !== undefined && this.flushes.delete(rows)) resume()
    }
  }

  forget(row: WritableRow): void {
    this.unchanged.delete(row)
    this.changed.delete(row)
    this.awaited.delete(row)
  }

  /** Runs `effect` while no batch is in flight, so that what the rows know to be stored is what is stored. */
  betweenBatches<A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return this.mutex.withPermit(effect)
  }

  /** Lets the writes that runs wait for go before a long statement, since the two share a connection. */
  readonly yieldToAwaitedWrites: Effect.Effect<unknown> = Effect.suspend(() =>
    this.awaited.size === 0 ? Effect.void : Effect.timeoutOption(this.batchEnded.await, GAP)
  )

  /** Wakes the callers of `until`, so that they check their condition. */
  notifyProgress(): void {
    const { batchEnded } = this
    this.batchEnded = Latch.makeUnsafe()
    batchEnded.openUnsafe()
  }

  /** Waits until `done`, for as long as batches are being stored. */
  until(done: () => boolean): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      while (!done()) {
        if (Option.isSome(yield* Effect.timeoutOption(this.batchEnded.await, SAVE_WITHIN))) continue
        return yield* Effect.logWarning("Handing over before every polling record is stored; a run may be repeated")
      }
    }).pipe(Effect.interruptible)
  }

  readonly run: Effect.Effect<never> = Effect.gen({ self: this }, function* () {
    while (true) {
      yield* this.anyChanged.await
      // What falls due together is written together.
      yield* Effect.yieldNow
      this.anyChanged.closeUnsafe()
      this.anyAwaited.closeUnsafe()
      const batch = (this.inFlight = this.take())
      const flushes = Array.from(this.flushes.keys())
      const locked: Array<WritableRow> = []
      const stored = yield* this.env.outage.attempt("store polling records", this.send(batch, locked))
      for (const row of stored ? locked : batch) if (!row.isLost) this.write(row, false)
      this.batchHasChanges = false
      this.inFlight = []
      if (stored) this.endFlushes(flushes, locked.length === 0 ? batch : batch.filter((row) => !locked.includes(row)))
      if (stored && locked.length < batch.length) this.notifyProgress()
      if (this.awaited.size + this.changed.size + this.unchanged.size > 0) this.anyChanged.openUnsafe()
      if (!stored) yield* Effect.sleep(3 * GAP)
      else if (batch.length - locked.length < BATCH / 2) yield* Effect.timeoutOption(this.anyAwaited.await, GAP)
    }
  })

  private take(): Array<WritableRow> {
    const batch: Array<WritableRow> = []
    this.batchHasChanges = this.awaited.size + this.changed.size > 0
    for (const rows of [this.awaited, this.changed, this.unchanged]) {
      for (const row of rows) {
        if (batch.length === BATCH) break
        this.forget(row)
        batch.push(row)
      }
    }
    if (this.awaited.size + this.unchanged.size > 0) this.anyAwaited.openUnsafe()
    return batch
  }

  /** Adds to `locked` the rows that are still this replica's, but were in another transaction's hands. */
  private send(taken: ReadonlyArray<WritableRow>, locked: Array<WritableRow>): Effect.Effect<void, unknown> {
    const sent = Effect.gen({ self: this }, function* () {
      // After a restore, a row that was lost while this waited can have been claimed again, under the same term.
      const batch = taken.filter((row) => !row.isLost)
      if (batch.length === 0) return
      const outcomes = yield* this.env.tables.save(() => batch.map((row) => row.toRow()))
      for (const [at, row] of batch.entries()) {
        if (outcomes[at] === "saved") row.saved()
        else if (outcomes[at] === "lost") row.lost()
        else locked.push(row)
      }
    })
    return this.betweenBatches(sent)
  }
}
