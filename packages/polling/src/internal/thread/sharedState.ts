// What both threads must see at once, even while the other one is blocked.

/** The worker's file has called the runner. */
export const LOADED = 1
/** A run is in flight. */
export const RUNNING = 2
/** The worker's layer is being built, or is not yet released. */
export const HAS_SERVICES = 4
/** The stop signal. It is never taken back. */
export const STOP = 8
/** Under `flushWithin`, the worker has yet to begin its last run. */
export const OWES_LAST_RUN = 16

// The places of the 32-bit cells.
const FLAGS = 0
const VERSION = 1
const CELLS = {
  /** 1 from a `runNow` until a run begins that serves it. */
  runNowPending: 2,
  /** How many Streams of results and calls of `runAndWait` are waiting. */
  readers: 3,
  /** How many reports the worker has sent that the parent has not received. */
  reportsInFlight: 4,
  /** A stopping worker keeps adding to this, to show that it is not blocked. */
  pulse: 5,
  paused: 6,
  /** 1 from when the parent sends a `runNow` or a rerun until the worker receives a message. */
  requestInFlight: 7
} as const
const CELL_BYTES = 32

/** The cells, and then the time of the stop signal. */
const HEAD_BYTES = CELL_BYTES + 8

/** Before the first worker has started. A time that is not known is `NaN`. */
const INITIAL = {
  /** The number of runs that have ended, plus one for a run in flight. */
  runsBegun: 0,
  runs: 0,
  failures: 0,
  consecutiveFailures: 0,
  // By the wall clock of the worker's task.
  lastSuccessAt: NaN,
  failingSince: NaN,
  nextRunAt: NaN,
  runningSince: NaN,
  /** The wall clock has gone back, and no match runs until it has passed this time again. */
  heldUntil: NaN,
  /** The `scheduledAt` of the run in flight, if that is a rerun. */
  rerunFor: NaN,
  /** 1 if the latest run began in a pause. */
  beganInPause: 0,
  /** The fields of `Missed` that an operator sees. */
  missed: 0,
  missedAt: NaN,
  longestMissed: 0,
  longestMissedAt: NaN,
  /** The `processTime` from which the timeout counts: the start of the run in flight, and then of its `onFailure`. */
  timeoutFrom: NaN,
  /** The `processTime` by which a sleeping worker should have woken. Long after that, it counts as blocked. */
  wakesBy: NaN,
  /** 1 while the schedule is overdue with the time of the next run. */
  scheduleIsSilent: 0,
  /** The last success, or else the first start, as a `processTime` and by `Date.now`. */
  freshAt: NaN,
  freshAtWall: NaN
}

/** How the task is doing. The stats outlast a worker, and the next one carries on from them. */
export type Stats = Readonly<typeof INITIAL>

// The cast is safe: the object has no other keys.
const FIELDS = Object.keys(INITIAL) as Array<keyof Stats>

/** Monotonic milliseconds that all threads count from the same moment. */
export const processTime = (): number => Number(process.hrtime.bigint() / 1000n) / 1000

type Cell = keyof typeof CELLS

export class SharedState {
  readonly buffer: SharedArrayBuffer
  private readonly cells: Int32Array
  private readonly stopTime: Float64Array
  /** Two copies of the stats. The worker writes one while the other is read, so neither thread ever waits. */
  private readonly stats: Float64Array

  constructor(buffer: SharedArrayBuffer) {
    this.buffer = buffer
    this.cells = new Int32Array(buffer, 0, CELL_BYTES / 4)
    this.stopTime = new Float64Array(buffer, CELL_BYTES, 1)
    this.stats = new Float64Array(buffer, HEAD_BYTES)
  }

  static make(): SharedState {
    const shared = new SharedState(new SharedArrayBuffer(HEAD_BYTES + 2 * FIELDS.length * 8))
    shared.write(INITIAL)
    return shared
  }

  /** The worker has work that a shutdown policy protects. */
  get busy(): boolean {
    return this.has(RUNNING | HAS_SERVICES | OWES_LAST_RUN)
  }

  /** The parent's stop signal. */
  stop(): void {
    if (!this.has(STOP)) this.stopTime[0] = processTime()
    this.raise(STOP)
  }

  /** The milliseconds since `stop`, which a blocked worker hears of late. */
  get sinceStop(): number {
    return processTime() - (this.stopTime[0] ?? 0)
  }

  /** Between two workers: clears what the one that crashed has left half done. */
  forgetWorker(): void {
    this.clear(~STOP)
    this.set("reportsInFlight", 0)
    const stats = this.read()
    this.write({
      ...stats,
      runsBegun: stats.runs,
      nextRunAt: NaN,
      runningSince: NaN,
      timeoutFrom: NaN,
      rerunFor: NaN,
      wakesBy: NaN,
      scheduleIsSilent: 0
    })
  }

  /** Whether any of `flags` is set. */
  has(flags: number): boolean {
    return (Atomics.load(this.cells, FLAGS) & flags) !== 0
  }

  /** Sets `flag` unless the stop has come. It is one atomic step, so a run begins before the stop or not at all. */
  raiseUnlessStopped(flag: number): boolean {
    while (true) {
      const flags = Atomics.load(this.cells, FLAGS)
      if ((flags & STOP) !== 0) return false
      if (Atomics.compareExchange(this.cells, FLAGS, flags, flags | flag) === flags) return true
    }
  }

  /** Sets `flag`, also after the stop. */
  raise(flag: number): void {
    Atomics.or(this.cells, FLAGS, flag)
  }

  clear(flag: number): void {
    Atomics.and(this.cells, FLAGS, ~flag)
  }

  get(cell: Cell): number {
    return Atomics.load(this.cells, CELLS[cell])
  }

  /** Returns the previous value, as `add` does. */
  set(cell: Cell, value: number): number {
    return Atomics.exchange(this.cells, CELLS[cell], value)
  }

  add(cell: Cell, amount: number): number {
    return Atomics.add(this.cells, CELLS[cell], amount)
  }

  write(stats: Stats): void {
    const spare = ((Atomics.load(this.cells, VERSION) + 1) & 1) * FIELDS.length
    FIELDS.forEach((field, index) => (this.stats[spare + index] = stats[field]))
    Atomics.add(this.cells, VERSION, 1)
  }

  read(): Stats {
    while (true) {
      const version = Atomics.load(this.cells, VERSION)
      const copy = this.stats.slice((version & 1) * FIELDS.length)
      if (Atomics.load(this.cells, VERSION) !== version) continue
      // The cast is safe: there is an entry for every field.
      return Object.fromEntries(FIELDS.map((field, index) => [field, copy[index]])) as Stats
    }
  }
}
