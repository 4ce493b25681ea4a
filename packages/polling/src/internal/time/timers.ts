// Tasks that go to sleep in the same millisecond, for the same time and on the same Clock, share one `Clock.sleep`.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import { WaitList } from "../runtime/waitList.ts"
import type { Task } from "../task/state.ts"

/** Node's timers and its wall clock round differently, so a timer can fire this many milliseconds early. */
const EARLY = 2

/** One sleep of the Clock, and the tasks that wait for it. The last one to leave cancels it. */
export class Alarm extends WaitList<Task> {
  /** When it rings, by the wall clock. */
  readonly at: number
  /** Set while it is waiting to ring. */
  fiber: Fiber.Fiber<void> | undefined = undefined

  constructor(at: number) {
    super()
    this.at = at
  }

  override leave(task: Task): void {
    super.leave(task)
    if (this.first === undefined) this.fiber?.interruptUnsafe()
  }

  ring(): void {
    this.fiber = undefined
    for (let task = this.first; task !== undefined; task = this.first) {
      super.leave(task)
      task.due = true
      task.wake()
    }
  }
}

export class Timers {
  readonly clock: Clock.Clock
  /** The alarms set in the millisecond `setAt`, by their delay. Older ones take no newcomers. */
  private readonly open: Map<number, Alarm> = new Map()
  private setAt: number = NaN
  private context: Context.Context<never> = Context.empty()

  constructor(clock: Clock.Clock) {
    this.clock = clock
  }

  /** Milliseconds on the monotonic clock. Whole microseconds keep it exact at any date that a TestClock is set to. */
  monotonic(): number {
    return Number(this.clock.monotonicTimeNanosUnsafe() / 1000n) / 1000
  }

  /** The whole milliseconds since a `monotonic` time. Rounding down keeps delays whole, and never early. */
  since(time: number): number {
    return Math.max(0, Math.floor(this.monotonic() - time))
  }

  /** Makes `task` due in `delay` milliseconds. */
  set(task: Task, delay: number): void {
    task.waitingIn?.leave(task)
    const now = this.clock.currentTimeMillisUnsafe()
    if (now !== this.setAt) {
      this.setAt = now
      this.open.clear()
    }
    const shared = this.open.get(delay)
    if (shared?.fiber !== undefined && shared.first !== undefined) return shared.join(task)
    const alarm = new Alarm(now + delay)
    this.open.set(delay, alarm)
    alarm.join(task)
    const ringing = Effect.map(this.sleep(delay, alarm.at), () => alarm.ring())
    alarm.fiber = Effect.runForkWith(this.contextFor(task.fiber.cache.scheduler))(ringing)
  }

  private sleep(delay: number, until: number): Effect.Effect<void> {
    return Effect.flatMap(this.clock.sleep(Duration.millis(delay)), () => {
      // A TestClock does not pause for zero, and a task that never pauses would starve everything else.
      if (delay === 0) return Effect.yieldNow
      // Waking before the minute would make `Schedule.cron` name the same minute again.
      const left = until - this.clock.currentTimeMillisUnsafe()
      return left > 0 && left <= EARLY ? this.clock.sleep(Duration.millis(left)) : Effect.void
    })
  }

  /** An alarm outlives the task that set it, so it keeps nothing of that task but the scheduler that tests track. */
  private contextFor(scheduler: Scheduler.Scheduler): Context.Context<never> {
    if (Context.getOrUndefined(this.context, Scheduler.Scheduler) !== scheduler) {
      this.context = Context.make(Scheduler.Scheduler, scheduler).pipe(
        Context.add(Clock.Clock, this.clock),
        Context.add(Scheduler.PreventSchedulerYield, true)
      )
    }
    return this.context
  }
}

const byClock = new WeakMap<Clock.Clock, Timers>()

export const timersOf = (clock: Clock.Clock): Timers => {
  let timers = byClock.get(clock)
  if (timers === undefined) byClock.set(clock, (timers = new Timers(clock)))
  return timers
}
