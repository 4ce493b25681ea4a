// What sources keep between loads. It belongs to the value that polls, so one source in two values shares nothing.
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { TaskSchedule } from "../time/stepper.ts"

/** A wait that a server asked for. */
export interface Delay {
  /** The number of the load during which it was asked for. */
  readonly load: number
  /** The milliseconds that are left of it. */
  readonly left: () => number
}

export class SourceState {
  /** The least milliseconds before the next scheduled load, as servers asked during the last one. */
  set floor(_: number) {
    this.loads++
  }
  /** How many loads have begun. */
  loads: number = 0
  /** By who asked. Most values never get one. */
  delays: Map<string, Delay> | undefined = undefined

  /** Has any schedule respect the floor. */
  readonly adapt: TaskSchedule.Adapter = (schedule) =>
    Schedule.modifyDelay(schedule, ({ duration }) =>
      Effect.succeed(this.serverDelay() === 0 ? duration : Duration.max(duration, Duration.millis(this.serverDelay())))
    )

  /** The milliseconds from now until every server's delay is over, or 0. */
  serverDelay(): number {
    if (this.delays === undefined) return 0
    let longest = 0
    for (const [asker, delay] of this.delays) {
      const left = delay.left()
      if (left === 0) this.delays.delete(asker)
      longest = Math.max(longest, left)
    }
    return longest
  }
}

/** Set during a load of a `PolledValue`. A source that is run anywhere else remembers nothing. */
export const CurrentSourceState: Context.Reference<SourceState | undefined> = Context.Reference<
  SourceState | undefined
>("effect-polling/SourceState", { defaultValue: () => undefined })

/** Makes a place for one source's state, and gives the Effect that finds the current value's copy of it. */
export const remembered = <State>(initial: () => State): Effect.Effect<State> => {
  const states = new WeakMap<SourceState, State>()
  return CurrentSourceState.useSync((sources) => {
    if (sources === undefined) return initial()
    const state = states.get(sources) ?? initial()
    states.set(sources, state)
    return state
  })
}
