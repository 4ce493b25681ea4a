import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { type Alarm, failAll } from "./alarm.ts"

/** Under a minute, so that a late timer does not break the promise of one. A shorter sleep needs no watching. */
export const LOOK_EVERY = 55_000

interface Clocks {
  readonly clock: Clock.Clock
  /** How often the wall clock has jumped back, as of the last call of `suspended`. */
  readonly setBack: number
  /** The milliseconds spent suspended so far. */
  suspended(): number
  /** Monotonic milliseconds that include those. */
  elapsed(): number
}

interface Watched {
  readonly endsAt: number
  readonly sleep: (millis: number) => void
}

/**
 * A sleep stands still while the machine is suspended. This looks at the wall clock now and then, and after a jump
 * forward gives each watched alarm a new sleep for what is really left. After a jump back it tells the sleepers.
 *
 * Its one timer lives only as long as those alarms do, on their Clock, so it holds no process open that they do not.
 */
export class WallWatch {
  private readonly clocks: Clocks
  private readonly alarms: Map<Alarm, Watched> = new Map()
  private fiber: Fiber.Fiber<void> | undefined = undefined

  constructor(clocks: Clocks) {
    this.clocks = clocks
  }

  /** `endsAt` is a time of `elapsed`, and `sleep` starts the alarm anew. */
  add(
    alarm: Alarm,
    endsAt: number,
    sleep: Watched["sleep"],
    fork: (_: Effect.Effect<void>) => Fiber.Fiber<void>
  ): void {
    this.alarms.set(alarm, { endsAt, sleep })
    alarm.onSleepEnded = () => this.remove(alarm)
    if (this.alarms.size > 1) return
    const watching = Effect.catchCause(this.watch(this.clocks.suspended(), this.clocks.setBack), (cause) =>
      Effect.sync(() => Array.from(this.alarms.keys()).forEach((watched) => failAll(watched, cause)))
    )
    this.fiber = fork(watching)
  }

  private remove(alarm: Alarm): void {
    if (this.alarms.delete(alarm) && this.alarms.size === 0) this.fiber?.interruptUnsafe()
  }

  private watch(suspendedBefore: number, setBackBefore: number): Effect.Effect<void> {
    const slept = Effect.suspend(() => this.clocks.clock.sleep(Duration.millis(LOOK_EVERY)))
    return Effect.flatMap(slept, () => {
      const suspended = this.clocks.suspended()
      if (suspended > suspendedBefore) {
        const now = this.clocks.elapsed()
        for (const [alarm, { endsAt, sleep }] of Array.from(this.alarms)) {
          if (alarm.sleeping) sleep(Math.max(0, Math.ceil(endsAt - now)))
        }
      }
      const { setBack } = this.clocks
      if (setBack > setBackBefore) {
        for (const sleeper of Array.from(this.alarms.keys()).flatMap((alarm) => alarm.all())) sleeper.wallWentBack?.()
      }
      return this.watch(suspended, setBack)
    })
  }
}
