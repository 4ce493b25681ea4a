import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { Scheduler } from "effect/Scheduler"
import { Alarm, failAll } from "./alarm.ts"

/**
 * The manual promises that a run is at most a minute late after a suspend. This is less, since a timer can itself be
 * late. A sleep that is shorter than this needs no watching.
 */
export const CHECK_EVERY = 55_000

/**
 * A sleep of the Clock takes as much memory as a task. So only this many watched alarms start theirs at once, and the
 * others when their time is near.
 */
const MAX_EARLY_SLEEPS = 100

/** An alarm is near if its time may come before the next check, which can be a little late. */
const NEAR = CHECK_EVERY + 1000

interface Clocks {
  readonly clock: Clock.Clock
  /** How often the wall clock has jumped back, as of the last call of `timeSuspended`. */
  readonly jumpsBack: number
  /** The milliseconds spent suspended so far. */
  timeSuspended(): number
  /** Monotonic milliseconds that include those. */
  monotonicWithSuspend(): number
  startSleep(alarm: Alarm, millis: number, scheduler: Scheduler): void
  forkFor(scheduler: Scheduler): (effect: Effect.Effect<void>) => Fiber.Fiber<void>
}

/** An alarm for which the time spent suspended counts. */
export class WatchedAlarm extends Alarm {
  /** When it rings, as a time of `monotonicWithSuspend`. */
  readonly ringsAt: number
  readonly scheduler: Scheduler
  /** False while its sleep is put off, as `MAX_EARLY_SLEEPS` describes. */
  sleepStarted: boolean = false
  private readonly watch: WallWatch

  constructor(endsAt: number, ringsAt: number, scheduler: Scheduler, watch: WallWatch) {
    super(endsAt)
    this.ringsAt = ringsAt
    this.scheduler = scheduler
    this.watch = watch
  }

  protected override endSleep(): void {
    super.endSleep()
    this.watch.remove(this)
  }
}

/**
 * A sleep stands still while the machine is suspended. This looks at the wall clock now and then, and after a jump
 * forward gives each watched alarm a new sleep for what is really left. After a jump back it tells the sleepers. It
 * also starts the sleeps that were put off.
 *
 * Its one timer lives only as long as those alarms do, on their Clock, so it holds no process open that they do not.
 */
export class WallWatch {
  private readonly clocks: Clocks
  private readonly alarms: Set<WatchedAlarm> = new Set()
  private fiber: Fiber.Fiber<void> | undefined = undefined

  constructor(clocks: Clocks) {
    this.clocks = clocks
  }

  /** `delay` is longer than `CHECK_EVERY`, so a check comes before it has passed. */
  add(alarm: WatchedAlarm, delay: number): void {
    // The sleep is started before the watch. On a Clock that never waits it is over at once, and a watch would spin for
    // ever.
    if (this.alarms.size < MAX_EARLY_SLEEPS) this.startSleep(alarm, delay)
    if (!alarm.pending) return
    this.alarms.add(alarm)
    if (this.alarms.size > 1) return
    const watching = Effect.catchCause(this.watch(this.clocks.timeSuspended(), this.clocks.jumpsBack), (cause) =>
      Effect.sync(() => Array.from(this.alarms).forEach((watched) => failAll(watched, cause)))
    )
    this.fiber = this.clocks.forkFor(alarm.scheduler)(watching)
  }

  remove(alarm: WatchedAlarm): void {
    if (this.alarms.delete(alarm) && this.alarms.size === 0) this.fiber?.interruptUnsafe()
  }

  private startSleep(alarm: WatchedAlarm, millis: number): void {
    alarm.sleepStarted = true
    this.clocks.startSleep(alarm, millis, alarm.scheduler)
  }

  private watch(suspendedBefore: number, jumpsBackBefore: number): Effect.Effect<void> {
    const slept = Effect.suspend(() => this.clocks.clock.sleep(Duration.millis(CHECK_EVERY)))
    return Effect.flatMap(slept, () => {
      const timeSuspended = this.clocks.timeSuspended()
      const now = this.clocks.monotonicWithSuspend()
      // A copy, since a sleep that is over at once runs its tasks, which set new alarms.
      for (const alarm of Array.from(this.alarms)) {
        const needsSleep = alarm.sleepStarted ? timeSuspended > suspendedBefore : alarm.ringsAt - now <= NEAR
        if (needsSleep && alarm.pending) this.startSleep(alarm, Math.max(0, Math.ceil(alarm.ringsAt - now)))
      }
      const { jumpsBack } = this.clocks
      if (jumpsBack > jumpsBackBefore) {
        for (const sleeper of Array.from(this.alarms).flatMap((alarm) => alarm.all())) sleeper.wallWentBack?.()
      }
      return this.watch(timeSuspended, jumpsBack)
    })
  }
}
