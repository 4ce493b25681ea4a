// The sleeps of all tasks on one Clock. Those that begin in the same millisecond and last as long share one.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import { TimeSlice } from "../runtime/timeSlice.ts"
import { Alarm, type Sleeper } from "./alarm.ts"
import { Backlog } from "./backlog.ts"
import { DueAlarms } from "./dueAlarms.ts"
import { CHECK_EVERY, WallWatch, WatchedAlarm } from "./wallWatch.ts"

/** Node's timers and its wall clock round differently, so a timer can fire this many milliseconds early. */
const EARLY = 2

/** A wall clock that moves this many milliseconds more or less than the monotonic one has jumped. */
const JUMP = 1000

/**
 * An alarm may outlive the sleeper that set it. So it takes only the scheduler from that sleeper's context, which tests
 * track.
 */
export interface ScheduledSleeper extends Sleeper {
  readonly scheduler: Scheduler.Scheduler
}

export class Timers {
  readonly clock: Clock.Clock
  readonly slice: TimeSlice = new TimeSlice()
  private readonly due: DueAlarms = new DueAlarms(this.slice)
  private readonly backlog: Backlog = new Backlog()
  private readonly wallWatch: WallWatch = new WallWatch(this)
  /** The alarms that were set in this millisecond, by their delay. The key of a `WatchedAlarm` is its delay negated. */
  private readonly shareable: Map<number, Alarm> = new Map()
  /**
   * Which millisecond that is, on each clock. These and `wallOffset` start as `NaN`, so that they always hold a number.
   */
  private shareableAt: number = NaN
  private shareableAtWall: number = NaN
  /** How far the wall clock is ahead of the monotonic one. */
  private wallOffset: number = NaN
  /** The sum of the wall clock's jumps forward, in milliseconds. */
  private jumpedForward: number = 0
  /** How often the wall clock has jumped back. */
  jumpsBack: number = 0
  private context: Context.Context<never> = Context.empty()

  constructor(clock: Clock.Clock) {
    this.clock = clock
  }

  wall(): number {
    return this.clock.currentTimeMillisUnsafe()
  }

  /** Milliseconds on the monotonic clock. Whole microseconds keep it exact at any date that a TestClock is set to. */
  monotonic(): number {
    return Number(this.clock.monotonicTimeNanosUnsafe() / 1000n) / 1000
  }

  /** The whole milliseconds since a `monotonic` time. Rounding down keeps delays whole, and never early. */
  since(time: number): number {
    return Math.max(0, Math.floor(this.monotonic() - time))
  }

  /**
   * The milliseconds that the monotonic clock has missed. It stands still while the machine is suspended, which shows
   * only as a jump forward of the wall clock. A jump back is not taken off.
   */
  timeSuspended(now: number = this.monotonic()): number {
    const wallOffset = this.wall() - now
    if (Math.abs(wallOffset - this.wallOffset) < JUMP) return this.jumpedForward
    if (wallOffset > this.wallOffset) this.jumpedForward += wallOffset - this.wallOffset
    if (wallOffset < this.wallOffset) this.jumpsBack++
    this.wallOffset = wallOffset
    return this.jumpedForward
  }

  /** Like `monotonic`, but with the time spent suspended. */
  monotonicWithSuspend(): number {
    const now = this.monotonic()
    return now + this.timeSuspended(now)
  }

  /**
   * Rings for `sleeper` in `delay` milliseconds. `now` and `wall` are the present time on the two clocks. With
   * `countsSuspendedTime`, time spent suspended counts, and the alarm is at most a minute late after it.
   */
  set(sleeper: ScheduledSleeper, delay: number, now: number, wall: number, countsSuspendedTime: boolean = false): void {
    sleeper.waitingIn?.leave(sleeper)
    // Both clocks are asked, because a test may have frozen either.
    if (wall !== this.shareableAtWall || !(now - this.shareableAt < 1)) {
      this.shareableAt = now
      this.shareableAtWall = wall
      this.shareable.clear()
    }
    const watched = countsSuspendedTime && delay > CHECK_EVERY
    const shared = this.shareable.get(watched ? -delay : delay)
    if (shared?.pending && shared.first !== undefined) return shared.join(sleeper)

    const alarm = watched
      ? new WatchedAlarm(wall + delay, now + this.timeSuspended(now) + delay, sleeper.scheduler, this.wallWatch)
      : new Alarm(wall + delay)
    this.shareable.set(watched ? -delay : delay, alarm)
    alarm.join(sleeper)
    if (alarm instanceof WatchedAlarm) this.wallWatch.add(alarm, delay)
    else this.startSleep(alarm, delay, sleeper.scheduler)
  }

  /** Gives `alarm` a sleep of the Clock, in place of any that it has. */
  startSleep(alarm: Alarm, millis: number, scheduler: Scheduler.Scheduler): void {
    alarm.start(this.sleep(millis, alarm.endsAt ?? NaN), this.due.ring, this.forkFor(scheduler))
  }

  /** Rings for `sleeper` as soon as everything else has had its turn. */
  setAtOnce(sleeper: ScheduledSleeper): void {
    this.backlog.join(sleeper)
    if (!this.backlog.working) this.forkFor(sleeper.scheduler)(this.backlog.work(this.clock, this.slice))
  }

  private sleep(delay: number, until: number, tries: number = 3): Effect.Effect<void> {
    const slept = Effect.suspend(() => this.clock.sleep(Duration.millis(delay)))
    return Effect.flatMap(slept, () => {
      // A TestClock does not pause for zero, and a task that never pauses would starve everything else.
      if (delay === 0) return this.slice.awaitNext()
      // Waking before the minute would make `Schedule.cron` name the same minute again.
      const left = until - this.wall()
      if (left > 0 && left <= EARLY && tries > 0) return this.sleep(left, until, tries - 1)
      this.slice.renewIfRested(this.monotonic())
      return Effect.void
    })
  }

  forkFor(scheduler: Scheduler.Scheduler): (effect: Effect.Effect<void>) => Fiber.Fiber<void> {
    if (Context.getOrUndefined(this.context, Scheduler.Scheduler) !== scheduler) {
      this.context = Context.make(Scheduler.Scheduler, scheduler).pipe(
        Context.add(Clock.Clock, this.clock),
        Context.add(Scheduler.PreventSchedulerYield, true)
      )
    }
    return Effect.runForkWith(this.context)
  }
}

const byClock = new WeakMap<Clock.Clock, Timers>()

export const timersOf = (clock: Clock.Clock): Timers => {
  let timers = byClock.get(clock)
  if (timers === undefined) byClock.set(clock, (timers = new Timers(clock)))
  return timers
}
