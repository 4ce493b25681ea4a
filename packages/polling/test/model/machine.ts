// A scheduler and a clock that only move when told to, so that a case is quick and the same every time.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as EffectRandom from "effect/Random"
import * as Scheduler from "effect/Scheduler"
import * as Supervisor from "effect/Supervisor"
import type { Program } from "./program.ts"
import { Random } from "./random.ts"

/** The wall clock is this far ahead of the monotonic one, so that mixing them up shows. */
export const EPOCH = 1_700_000_000_000

/** More steps than this in one instant are a busy loop. */
const BUSY = 20_000

interface Timer {
  readonly at: number
  readonly ring: () => void
}

export class Machine {
  now = 0
  /** The fibers that have begun and not ended. */
  fibers = 0
  readonly timers = new Set<Timer>()
  readonly ready: Array<() => void> = []
  readonly context: Context.Context<never>
  private readonly order: Random | undefined

  constructor({ maxOps = 2048, shuffle }: Program) {
    this.order = shuffle === undefined ? undefined : new Random(shuffle)
    const dispatcher = { scheduleTask: (task: () => void) => void this.ready.push(task), flush: () => this.settle() }
    const scheduler: Scheduler.Scheduler = {
      executionMode: "async",
      shouldYield: (fiber) => fiber.currentOpCount >= fiber.cache.maxOpsBeforeYield,
      makeDispatcher: () => dispatcher
    }
    const supervisor = { onStart: () => this.fibers++, onEnd: () => this.fibers--, onBlock() {}, onUnblock() {} }
    this.context = Context.make(Scheduler.Scheduler, scheduler).pipe(
      Context.add(Scheduler.MaxOpsBeforeYield, maxOps),
      Context.add(Supervisor.Supervisor, supervisor),
      Context.add(EffectRandom.Random, { nextIntUnsafe: () => 0, nextDoubleUnsafe: () => 0.5 }),
      Context.add(Clock.Clock, this.clock())
    )
  }

  get nextTimer(): number {
    let next = Infinity
    for (const timer of this.timers) next = Math.min(next, timer.at)
    return next
  }

  /** Moves the clock, and makes the timers that are due ready. */
  moveTo(time: number): void {
    this.now = time
    for (const timer of this.timers) if (timer.at <= time) this.ready.push(timer.ring)
  }

  /** Runs what is ready until nothing is. */
  settle(): void {
    for (let steps = 0; this.ready.length > 0; steps++) {
      if (steps === BUSY) throw new Error("a busy loop")
      this.ready.splice(this.order?.below(this.ready.length) ?? 0, 1)[0]!()
    }
  }

  sleep(millis: number): Effect.Effect<void> {
    if (millis <= 0) return Effect.yieldNow
    return Effect.callback((resume) => {
      const timer = { at: this.now + millis, ring: () => this.timers.delete(timer) && resume(Effect.void) }
      this.timers.add(timer)
      return Effect.sync(() => void this.timers.delete(timer))
    })
  }

  private clock(): Clock.Clock {
    const wall = () => EPOCH + this.now
    const wallNanos = () => BigInt(wall()) * 1_000_000n
    const monotonic = () => BigInt(this.now * 1_000_000)
    return {
      currentTimeMillisUnsafe: wall,
      currentTimeMillis: Effect.sync(wall),
      currentTimeNanosUnsafe: wallNanos,
      currentTimeNanos: Effect.sync(wallNanos),
      monotonicTimeNanosUnsafe: monotonic,
      monotonicTimeNanos: Effect.sync(monotonic),
      sleep: (duration) => this.sleep(Duration.toMillis(duration))
    }
  }
}
