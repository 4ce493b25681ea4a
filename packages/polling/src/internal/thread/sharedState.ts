// What both threads must see at once, even while the other one is blocked.

/** The worker's file has called the runner. */
export const LOADED = 1
/** A run is in flight. */
export const RUNNING = 2
/** The worker's layer is being built, or is not yet released. */
export const SERVICES = 4
/** The stop signal. It is never taken back. */
export const STOP = 8

// The places of the 32-bit cells.
const FLAGS = 0
const VERSION = 1
const CELLS = { requested: 2, readers: 3, unread: 4, pulse: 5 } as const
const CELL_BYTES = 24

const FIELDS = ["runs", "failures", "consecutiveFailures", "lastSuccessAt", "nextRunAt", "runningSince"] as const

/** The numbers of a task's status. A time that is not known is `NaN`. */
export type Figures = Readonly<Record<(typeof FIELDS)[number], number>>

type Cell = keyof typeof CELLS

export class SharedState {
  readonly buffer: SharedArrayBuffer
  private readonly cells: Int32Array
  /** Two copies of the figures. The worker writes one while the other is read, so neither thread ever waits. */
  private readonly figures: Float64Array

  constructor(buffer: SharedArrayBuffer) {
    this.buffer = buffer
    this.cells = new Int32Array(buffer, 0, CELL_BYTES / 4)
    this.figures = new Float64Array(buffer, CELL_BYTES)
  }

  static make(): SharedState {
    const shared = new SharedState(new SharedArrayBuffer(CELL_BYTES + 2 * FIELDS.length * 8))
    shared.write({
      runs: 0,
      failures: 0,
      consecutiveFailures: 0,
      lastSuccessAt: NaN,
      nextRunAt: NaN,
      runningSince: NaN
    })
    return shared
  }

  /** Whether any of `flags` is set. */
  has(flags: number): boolean {
    return (Atomics.load(this.cells, FLAGS) & flags) !== 0
  }

  /** Sets `flag` unless the stop has come. It is one atomic step, so a run begins before the stop or not at all. */
  claim(flag: number): boolean {
    while (true) {
      const flags = Atomics.load(this.cells, FLAGS)
      if ((flags & STOP) !== 0) return false
      if (Atomics.compareExchange(this.cells, FLAGS, flags, flags | flag) === flags) return true
    }
  }

  clear(flag: number): void {
    Atomics.and(this.cells, FLAGS, ~flag)
  }

  get(cell: Cell): number {
    return Atomics.load(this.cells, CELLS[cell])
  }

  /** Gives the value from before, as `add` does. */
  set(cell: Cell, value: number): number {
    return Atomics.exchange(this.cells, CELLS[cell], value)
  }

  add(cell: Cell, amount: number): number {
    return Atomics.add(this.cells, CELLS[cell], amount)
  }

  write(figures: Figures): void {
    const spare = ((Atomics.load(this.cells, VERSION) + 1) & 1) * FIELDS.length
    FIELDS.forEach((field, index) => (this.figures[spare + index] = figures[field]))
    Atomics.add(this.cells, VERSION, 1)
  }

  read(): Figures {
    while (true) {
      const version = Atomics.load(this.cells, VERSION)
      const copy = this.figures.slice((version & 1) * FIELDS.length)
      if (Atomics.load(this.cells, VERSION) !== version) continue
      // The cast is safe: there is an entry for every field.
      return Object.fromEntries(FIELDS.map((field, index) => [field, copy[index]])) as Figures
    }
  }
}
