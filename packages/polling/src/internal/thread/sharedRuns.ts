// The recent runs of a named thread. They are in shared memory, so the parent has them while the worker blocks, and they
// outlast a worker that crashes.
import { madeUpBy, mayMakeUp, type Run, RUNS_KEPT } from "../telemetry/history.ts"

/** Holds a run as JSON, even if each of its error's 1,000 characters takes an escape of six bytes. */
const SLOT_BYTES = 6400
const COUNT_BYTES = 8
const LENGTH_BYTES = 2

/** How many runs the writer may add during one read before the reader must begin again. */
const SPARE_SLOTS = 12

/** The last `kept` runs that were added. One thread writes at a time, and neither ever waits for the other. */
class Ring {
  static bytes(kept: number): number {
    return COUNT_BYTES + (kept + SPARE_SLOTS) * SLOT_BYTES
  }

  private readonly kept: number
  private readonly count: BigInt64Array
  private readonly slots: Buffer

  constructor(buffer: SharedArrayBuffer, offset: number, kept: number) {
    this.kept = kept
    this.count = new BigInt64Array(buffer, offset, 1)
    this.slots = Buffer.from(buffer, offset + COUNT_BYTES, Ring.bytes(kept) - COUNT_BYTES)
  }

  /** The count comes last, so a worker that ends halfway through leaves nothing to be read. */
  add(run: Run): void {
    const at = this.placeOf(this.added)
    this.slots.writeUInt16LE(this.slots.write(JSON.stringify(run), at + LENGTH_BYTES, SLOT_BYTES - LENGTH_BYTES), at)
    Atomics.add(this.count, 0, 1n)
  }

  /** Newest first. */
  read(): Array<Run> {
    while (true) {
      const { added, kept, slots } = this
      const texts = Array.from({ length: Math.min(added, kept) }, (_, age) => {
        const at = this.placeOf(added - 1 - age)
        return slots.toString("utf8", at + LENGTH_BYTES, at + LENGTH_BYTES + slots.readUInt16LE(at))
      })
      if (this.added - added < SPARE_SLOTS) return texts.map((text) => JSON.parse(text))
    }
  }

  private get added(): number {
    return Number(Atomics.load(this.count, 0))
  }

  private placeOf(index: number): number {
    return (index % (this.kept + SPARE_SLOTS)) * SLOT_BYTES
  }
}

export class SharedRuns {
  readonly buffer: SharedArrayBuffer
  private readonly ended: Ring
  private readonly failed: Ring
  private readonly begun: Ring

  /** The system gives a page of the buffer only once it is written to, so a thread without a name pays nothing. */
  constructor(buffer: SharedArrayBuffer = new SharedArrayBuffer(2 * Ring.bytes(1) + Ring.bytes(RUNS_KEPT))) {
    this.buffer = buffer
    this.begun = new Ring(buffer, 0, 1)
    this.failed = new Ring(buffer, Ring.bytes(1), 1)
    this.ended = new Ring(buffer, 2 * Ring.bytes(1), RUNS_KEPT)
  }

  get recent(): Array<Run> {
    const runs = this.ended.read()
    return runs.map((run, at) => runs.slice(0, at).reduce((marked, later) => madeUpBy(later, marked), run))
  }

  get lastFailure(): Run | undefined {
    return this.failed.read()[0]
  }

  /** Notes what `crashed` will need. */
  begin({ scheduledAt, startedAt, trigger }: Pick<Run, "scheduledAt" | "startedAt" | "trigger">): void {
    this.begun.add({ scheduledAt, startedAt, duration: 0, outcome: "failure", trigger })
  }

  add(run: Run): void {
    const failure = mayMakeUp(run) ? this.lastFailure : undefined
    if (failure !== undefined) this.failed.add(madeUpBy(run, failure))
    if (run.outcome === "failure") this.failed.add(run)
    this.ended.add(run)
  }

  /** For the parent, once the worker has exited: the run that began last has ended with it. */
  crashed(duration: number, error: string): void {
    const [run] = this.begun.read()
    if (run !== undefined) this.add({ ...run, duration: Math.round(duration), error })
  }
}
