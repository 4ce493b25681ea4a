// Sees to it that the tables have a row for each of this replica's names and keys.
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { batchesOf, type KeyId, type Query } from "../tables/tables.ts"
import { isDigest, keyText } from "../text.ts"
import type { Member, Named } from "./heldRow.ts"
import type { Link } from "./link.ts"

const WHAT = "enter the keys of a polling task"
const RETRY_AFTER = 250

const toKeyId = ({ id, key }: Member): KeyId => ({ id, longKey: isDigest(id) ? keyText(key) : null })

const lacksRow = ({ held, task }: Member): boolean => task !== undefined && (held?.leaving ?? true)

const withoutRows = ({ members }: Named): Array<Member> => Array.from(members.values()).filter(lacksRow)

interface Batch {
  readonly named: Named
  readonly members: ReadonlyArray<Member>
  readonly entered: Latch.Latch
  /** On the monotonic clock. */
  readonly queuedAt: number
}

/** Follows each batch. It is given those members that may have had their rows for long. */
type OnEntered = (known: ReadonlyArray<Member>) => void

export class Entries {
  private readonly link: Link
  private readonly names: () => ReadonlyArray<Named>
  private readonly onEntered: OnEntered
  private readonly queue: Array<Batch> = []
  private readonly any: Latch.Latch = Latch.makeUnsafe()
  /** Since when all keys are to be entered again, which waits until the queue is empty. */
  private againSince: number | undefined = undefined
  /** Batches whose rows may be younger than the last count of rows, which would not show that they had gone. */
  private readonly uncounted: Array<Batch> = []

  constructor(link: Link, names: () => ReadonlyArray<Named>, onEntered: OnEntered) {
    this.link = link
    this.names = names
    this.onEntered = onEntered
  }

  get idle(): boolean {
    return this.queue.length === 0 && this.againSince === undefined
  }

  /** Gives the wait until they are entered. */
  add(named: Named, members: ReadonlyArray<Member>): Effect.Effect<void> {
    // In the order of their rows, so that replicas which insert together wait for each other in one direction only.
    const batches = members.length === 0 ? [[]] : batchesOf(members.toSorted((a, b) => (a.id < b.id ? -1 : 1)))
    const queuedAt = this.link.time.monotonic()
    const added = batches.map((members) => ({ named, members, entered: Latch.makeUnsafe(), queuedAt }))
    this.queue.push(...added)
    this.any.openUnsafe()
    return Effect.forEach(added, ({ entered }) => this.link.outage.overdue(WHAT, entered.await), { discard: true })
  }

  /** The keys that have waited to be entered since `time`. */
  waitingSince(time: number): Array<Member> {
    if ((this.againSince ?? Infinity) <= time) return this.names().flatMap(withoutRows)
    return this.queue.flatMap(({ members, queuedAt }) => (queuedAt <= time ? members.filter(lacksRow) : []))
  }

  /** Enters every key whose row this replica does not hold, once more. */
  again(): void {
    this.againSince ??= this.link.time.monotonic()
    this.any.openUnsafe()
  }

  /** The rows have just been counted. Keys that are newer than the count before are entered once more. */
  counted(): void {
    for (const { members, named } of this.uncounted.splice(0)) {
      const lacking = members.filter(lacksRow)
      if (lacking.length > 0) this.add(named, lacking)
    }
  }

  readonly run: Effect.Effect<never> = Effect.gen({ self: this }, function* () {
    while (true) {
      const [batch] = this.queue
      if (this.idle) {
        this.any.closeUnsafe()
        yield* this.any.await
      } else if (batch === undefined) {
        this.againSince = undefined
        for (const named of this.names()) this.add(named, withoutRows(named))
      } else if (!batch.named.layer.open || (yield* this.link.outage.attempt(WHAT, this.enter(batch)))) {
        this.queue.shift()
        batch.entered.openUnsafe()
      } else {
        yield* Effect.sleep(RETRY_AFTER)
      }
    }
  })

  private enter(batch: Batch): Query<void> {
    const { members, named } = batch
    return Effect.map(this.link.tables.enter(named, members.map(toKeyId)), (inserted) => {
      if (inserted > 0 || members.some(({ entered }) => !entered)) this.uncounted.push(batch)
      for (const member of members) member.entered = true
      this.onEntered(inserted < members.length ? members : [])
    })
  }
}
