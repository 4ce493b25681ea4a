// A clock and a scheduler that move only when told to. Four hours on them cost far less than on the TestClock.
import { Clock, Context, Duration, Effect, Random as EffectRandom, Scheduler } from "effect"
import { Random } from "../model/random.ts"

/** The wall clock at a program's start. */
export const EPOCH = Date.parse("2026-06-01T00:00Z")

/** More steps than this in one instant are a busy loop. */
const BUSY = 50_000

const { setImmediate } = globalThis
export const turnOfEventLoop = () => new Promise((resolve) => setImmediate(resolve))

/** A tick that a promise's callback asks for comes when no other such callback is left. */
const promisesSettle = () => new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)))

export interface Timer {
  readonly at: number
  readonly millis: number
  readonly ring: () => void
}

export class Machine {
  /** Milliseconds since the start. */
  now = 0
  /** A timer does not ring while this holds for it. That is for a replica's own polls, which would be most of a play. */
  putsOff: (timer: Timer) => boolean = () => false
  private readonly timers = new Set<Timer>()
  private ready: Array<() => void> = []
  /** Whether promises must settle too before an instant is over. */
  private readonly usesPromises: boolean

  constructor(usesPromises: boolean) {
    this.usesPromises = usesPromises
  }

  /** Chance depends on the time alone. So a draw too many changes nothing, and a jitter that is drawn anew later shows. */
  readonly random = () => new Random(this.now).below(16) / 16

  get isInUse(): boolean {
    return this.timers.size > 0 || this.ready.length > 0
  }

  setTimer(ring: () => void, millis: number): Timer {
    const timer = { at: this.now + millis, millis, ring }
    this.timers.add(timer)
    return timer
  }

  /** The services of a process that starts now: its monotonic clock begins at zero. */
  process(): Context.Context<never> {
    const startedAt = this.now
    const wall = () => EPOCH + this.now
    const wallNanos = () => BigInt(Math.floor(wall())) * 1_000_000n
    const monotonic = () => BigInt(Math.round((this.now - startedAt) * 1_000_000))
    const sleep = (millis: number) =>
      Effect.callback<void>((resume) => {
        const timer = this.setTimer(() => resume(Effect.void), millis)
        return Effect.sync(() => void this.timers.delete(timer))
      })
    const dispatcher = { scheduleTask: (task: () => void) => void this.ready.push(task), flush: () => this.runReady() }
    return Context.make(Clock.Clock, {
      currentTimeMillisUnsafe: wall,
      currentTimeMillis: Effect.sync(wall),
      currentTimeNanosUnsafe: wallNanos,
      currentTimeNanos: Effect.sync(wallNanos),
      monotonicTimeNanosUnsafe: monotonic,
      monotonicTimeNanos: Effect.sync(monotonic),
      sleep: (duration) => (Duration.toMillis(duration) > 0 ? sleep(Duration.toMillis(duration)) : Effect.yieldNow)
    }).pipe(
      Context.add(EffectRandom.Random, { nextIntUnsafe: () => 0, nextDoubleUnsafe: this.random }),
      Context.add(Scheduler.Scheduler, {
        executionMode: "async",
        shouldYield: (fiber) => fiber.currentOpCount >= fiber.cache.maxOpsBeforeYield,
        makeDispatcher: () => dispatcher
      })
    )
  }

  /** Stands in for the global clocks and timers, which a promise poller reads, until the result is called. */
  fakeGlobals(log: (text: string) => void): () => void {
    const fakes = [
      // Under fake timers a poller sleeps a millisecond in place of none. No program has a real sleep that short.
      [globalThis, "setTimeout", (ring: () => void, millis: number) => this.setTimer(ring, millis === 1 ? 0 : millis)],
      [globalThis, "clearTimeout", (timer: Timer) => this.timers.delete(timer)],
      [globalThis, "setImmediate", (task: () => void) => this.setTimer(task, 0)],
      [globalThis, "clearImmediate", (timer: Timer) => this.timers.delete(timer)],
      [Date, "now", () => EPOCH + this.now],
      [performance, "now", () => this.now],
      [Math, "random", this.random],
      [console, "log", (...parts: Array<unknown>) => log(parts.filter((part) => typeof part === "string").join(" "))]
    ] as const
    const undo = fakes.map(([owner, name, fake]) => {
      const real = owner[name]
      owner[name] = fake
      return () => (owner[name] = real)
    })
    return () => undo.forEach((each) => each())
  }

  /** Does all that is due up to `time`, or stops at the end of the first instant after which `done` holds. */
  async advance(time: number, done?: () => boolean): Promise<void> {
    for (let steps = 0; ; steps++) {
      if (steps === BUSY) throw new Error("a busy loop")
      this.runReady()
      if (this.usesPromises) await promisesSettle()
      if (this.ready.length > 0) continue
      let next: Timer | undefined
      for (const timer of this.timers) {
        if ((next === undefined || timer.at < next.at) && !this.putsOff(timer)) next = timer
      }
      if (next === undefined || next.at > this.now) {
        if (done?.()) return
        if (next === undefined || next.at > time) return void (this.now = Math.max(this.now, time))
        this.now = next.at
        steps = 0
      }
      this.timers.delete(next)
      next.ring()
    }
  }

  private runReady(): void {
    for (let steps = 0; this.ready.length > 0; steps++) {
      if (steps === BUSY) throw new Error("a busy loop")
      this.ready.shift()!()
    }
  }
}
