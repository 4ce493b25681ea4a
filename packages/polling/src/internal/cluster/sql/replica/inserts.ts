// Inserts a row for each of this replica's names and keys, unless it is there already.
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { batchesOf, type KeyId, type Query } from "../tables/tables.ts"
import { isDigest, keyText } from "../text.ts"
import type { Member, LocalName } from "./heldRow.ts"
import type { Environment } from "./environment.ts"

const WHAT = "enter the keys of a polling task"
const RETRY_AFTER = 250

const toKeyId = ({ id, key }: Member): KeyId => ({ id, longKey: isDigest(id) ? keyText(key) : null })

const lacksRow = ({ held, definition }: Member): boolean => definition !== undefined && (held?.leaving ?? true)

const withoutRows = ({ members }: LocalName): Array<Member> => Array.from(members.values()).filter(lacksRow)

interface Batch {
  readonly localName: LocalName
  readonly members: ReadonlyArray<Member>
  readonly done: Latch.Latch
  /** On the monotonic clock. */
  readonly queuedAt: number
}

/** Called after each batch, with the keys whose rows may have been there before. */
type OnInserted = (known: ReadonlyArray<Member>) => void

export class Inserts {
  private readonly env: Environment
  private readonly names: () => ReadonlyArray<LocalName>
  private readonly onInserted: OnInserted
  private readonly queue: Array<Batch> = []
  private readonly anyQueued: Latch.Latch = Latch.makeUnsafe()
  /** When `insertAllAgain` was called, if that still waits for the queue to empty. */
  private againSince: number | undefined = undefined
  /** Batches whose rows may be younger than the last count of rows, which would not show that they had gone. */
  private readonly uncounted: Array<Batch> = []

  constructor(env: Environment, names: () => ReadonlyArray<LocalName>, onInserted: OnInserted) {
    this.env = env
    this.names = names
    this.onInserted = onInserted
  }

  get idle(): boolean {
    return this.queue.length === 0 && this.againSince === undefined
  }

  /** Queues the keys. The Effect that it returns waits until they have their rows. */
  add(localName: LocalName, members: ReadonlyArray<Member>): Effect.Effect<void> {
    // In the order of their rows, so that replicas which insert together wait for each other in one direction only.
    const batches = members.length === 0 ? [[]] : batchesOf(members.toSorted((a, b) => (a.id < b.id ? -1 : 1)))
    const queuedAt = this.env.time.monotonic()
    const added = batches.map((members) => ({ localName, members, done: Latch.makeUnsafe(), queuedAt }))
    this.queue.push(...added)
    this.anyQueued.openUnsafe()
    return Effect.forEach(added, ({ done }) => this.env.outage.overdue(WHAT, done.await), { discard: true })
  }

  /** The keys that have waited for a row since `time` or longer. */
  waitingSince(time: number): Array<Member> {
    if ((this.againSince ?? Infinity) <= time) return this.names().flatMap(withoutRows)
    return this.queue.flatMap(({ members, queuedAt }) => (queuedAt <= time ? members.filter(lacksRow) : []))
  }

  /** Inserts every key whose row this replica does not hold, in case a restore has removed the row. */
  insertAllAgain(): void {
    this.againSince ??= this.env.time.monotonic()
    this.anyQueued.openUnsafe()
  }

  /** The totals have just counted the rows. They cannot show the loss of a recent row, so those are inserted again. */
  afterTotals(): void {
    for (const { members, localName } of this.uncounted.splice(0)) {
      const lacking = members.filter(lacksRow)
      if (lacking.length > 0) this.add(localName, lacking)
    }
  }

  readonly run: Effect.Effect<never> = Effect.gen({ self: this }, function* () {
    while (true) {
      const [batch] = this.queue
      if (this.idle) {
        this.anyQueued.closeUnsafe()
        yield* this.anyQueued.await
      } else if (batch === undefined) {
        this.againSince = undefined
        for (const localName of this.names()) this.add(localName, withoutRows(localName))
      } else if (!batch.localName.job.open || (yield* this.env.outage.attempt(WHAT, this.insertKeys(batch)))) {
        this.queue.shift()
        batch.done.openUnsafe()
      } else {
        yield* Effect.sleep(RETRY_AFTER)
      }
    }
  })

  private insertKeys(batch: Batch): Query<void> {
    const { members, localName } = batch
    return Effect.map(this.env.tables.insertKeys(localName, members.map(toKeyId)), (inserted) => {
      if (inserted > 0 || members.some(({ hasRow }) => !hasRow)) this.uncounted.push(batch)
      for (const member of members) member.hasRow = true
      this.onInserted(inserted < members.length ? members : [])
    })
  }
}
