import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { type Waiter, WaitList } from "../runtime/waitList.ts"

/** Whoever waits for a time. It has left the alarm before that rings or fails. */
export interface Sleeper extends Waiter {
  alarmRang(): void
  /** For a sleep that counts time spent suspended: the wall clock has jumped back. The sleeper is still in its alarm. */
  wallWentBack?(): void
  /** The Clock has failed, so the time will never come. */
  alarmFailed(cause: Cause.Cause<never>): void
}

/** One sleep of the Clock, and all who wait for its end. The last one to leave cancels it. */
export class Alarm extends WaitList<Sleeper> {
  readonly awaited: "time" = "time" as const
  /** True until the sleep has ended or been cancelled. */
  pending: boolean = true
  private fiber: Fiber.Fiber<void> | undefined = undefined

  /** Has `fork` run `sleep` and then `ring`. Calling it again puts a new sleep in place of the old. */
  start(
    sleep: Effect.Effect<void>,
    ring: (alarm: Alarm) => Effect.Effect<void>,
    fork: (effect: Effect.Effect<void>) => Fiber.Fiber<void>
  ): void {
    const old = this.fiber
    const ringing = Effect.flatMap(sleep, () => {
      this.endSleep()
      return ring(this)
    })
    const fiber = (this.fiber = fork(ringing))
    old?.interruptUnsafe()
    fiber.addObserver((exit) => {
      if (this.fiber !== fiber) return
      this.endSleep()
      if (exit._tag === "Failure") failAll(this, exit.cause)
    })
  }

  override leave(sleeper: Sleeper): void {
    super.leave(sleeper)
    if (this.first !== undefined || !this.pending) return
    this.endSleep()
    this.fiber?.interruptUnsafe()
  }

  protected endSleep(): void {
    this.pending = false
  }
}

export const failAll = (sleepers: WaitList<Sleeper>, cause: Cause.Cause<never>): void => {
  for (let sleeper = sleepers.first; sleeper !== undefined; sleeper = sleepers.first) {
    sleepers.leave(sleeper)
    sleeper.alarmFailed(cause)
  }
}
