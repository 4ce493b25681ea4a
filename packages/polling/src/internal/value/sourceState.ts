// What sources keep between loads. It belongs to the value that polls, so one source in two values shares nothing.
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"

/** A wait that a server asked for. */
export interface Delay {
  /** The number of the load during which it was asked for. */
  readonly load: number
  /** The milliseconds that are left of it. */
  readonly left: () => number
}

export class SourceState {
  /** How many loads have begun. */
  loads: number = 0
  /** By who asked. Most values never get one. */
  delays: Map<string, Delay> | undefined = undefined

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
