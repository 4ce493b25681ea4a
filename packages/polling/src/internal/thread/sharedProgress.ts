// The worker's record of what is due, kept where it outlasts a crash. Only the next worker reads it.
import type { Snapshot } from "../schedule/snapshot.ts"

export interface Left {
  /** Of the schedule that the record was made under. A new worker loads its file anew, and may have another. */
  readonly label: string
  readonly stored: Snapshot
  /** A run or a rerun was in flight. */
  readonly inRun: boolean
}

/** Enough for dozens of crons. The system gives a page of it only once that is written to. */
const SLOT = 65_536

/** Which slot is whole, and the length of the text in each. */
const HEAD = 12

export class SharedProgress {
  private readonly head: Int32Array
  private readonly slots: Buffer

  static makeBuffer(): SharedArrayBuffer {
    return new SharedArrayBuffer(HEAD + 2 * SLOT)
  }

  constructor(buffer: SharedArrayBuffer) {
    this.head = new Int32Array(buffer, 0, HEAD / 4)
    this.slots = Buffer.from(buffer, HEAD)
  }

  /** It writes the other slot and then turns to it, so a worker that ends halfway leaves the record from before. */
  write(left: Left): void {
    const spare = 1 - Atomics.load(this.head, 0)
    const length = this.slots.write(JSON.stringify(left), spare * SLOT, SLOT)
    this.head[1 + spare] = length < SLOT ? length : 0
    Atomics.store(this.head, 0, spare)
  }

  read(): Left | undefined {
    const whole = Atomics.load(this.head, 0)
    const text = this.slots.toString("utf8", whole * SLOT, whole * SLOT + (this.head[1 + whole] ?? 0))
    return text === "" ? undefined : JSON.parse(text)
  }
}
