// What sources keep between loads. It belongs to the value that polls, so one source in two values shares nothing.
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { TaskSchedule } from "../time/stepper.ts"

export class SourceState {
  /** The least milliseconds before the next scheduled load, as servers asked during the last one. */
  floor: number = 0

  /** Has any schedule respect the floor. */
  readonly adapt: TaskSchedule.Adapter = (schedule) =>
    Schedule.modifyDelay(schedule, ({ duration }) =>
      Effect.succeed(this.floor === 0 ? duration : Duration.max(duration, Duration.millis(this.floor)))
    )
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

export const holdOff = (millis: number): Effect.Effect<void> =>
  CurrentSourceState.useSync((sources) => {
    if (sources !== undefined) sources.floor = Math.max(sources.floor, millis)
  })
