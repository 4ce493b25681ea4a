// The worker's record of what is due, kept where it outlasts a crash. Only the next worker reads it.
import type { Snapshot } from "../schedule/snapshot.ts"

export interface SavedProgress {
  /**
   * The label of the schedule that made the record. A new worker loads its file again, and may have another schedule.
   */
  readonly label: string
  readonly stored: Snapshot
  /** A run or a rerun was in flight. */
  readonly inRun: boolean
}

/** Enough for dozens of crons. The system gives a page of it only once that is written to. */
const SLOT_BYTES = 65_536

/** The head has the index of the current slot, and the length of the text in each of the two. */
const HEAD_BYTES = 12

export class SharedProgress {
  private readonly head: Int32Array
  private readonly slots: Buffer

  static makeBuffer(): SharedArrayBuffer {
    return new SharedArrayBuffer(HEAD_BYTES + 2 * SLOT_BYTES)
  }

  constructor(buffer: SharedArrayBuffer) {
    this.head = new Int32Array(buffer, 0, HEAD_BYTES / 4)
    this.slots = Buffer.from(buffer, HEAD_BYTES)
  }

  /**
   * Writes the spare slot and then makes it current, so a worker that dies halfway leaves the previous record intact.
   */
  write(saved: SavedProgress): void {
    const spare = 1 - Atomics.load(this.head, 0)
    const length = this.slots.write(JSON.stringify(saved), spare * SLOT_BYTES, SLOT_BYTES)
    this.head[1 + spare] = length < SLOT_BYTES ? length : 0
    Atomics.store(this.head, 0, spare)
  }

  read(): SavedProgress | undefined {
    const current = Atomics.load(this.head, 0)
    const text = this.slots.toString("utf8", current * SLOT_BYTES, current * SLOT_BYTES + (this.head[1 + current] ?? 0))
    return text === "" ? undefined : JSON.parse(text)
  }
}
