// Looks for an order of the model's unseen moves that explains a whole trace. Where there is none, the case fails.
import { inspect } from "node:util"
import { execute } from "./execute.ts"
import { generate } from "./generate.ts"
import { lookAhead } from "./lookAhead.ts"
import type { Program } from "./program.ts"
import { Random } from "./random.ts"
import { movesOf, objection, observe } from "./reference/observe.ts"
import { copy, fingerprint, initial, type World } from "./reference/state.ts"
import type { Move } from "./reference/task.ts"
import { shrink } from "./shrink.ts"
import { type Event, NONE } from "./trace.ts"

export interface Mismatch {
  /** The furthest event that no order gets past. */
  readonly at: number
  readonly reason: string
}

/** A search that does not end must name its seed too. */
const MOST_STEPS = 3_000_000
const TOO_LONG = "the search for an order is too long"

const FIRST_STEPS = 1000

const ONLY_ENABLE = new Set<Event["is"]>(["call", "interrupt", "finalized"])

/** Without `quickly` it also follows the hopeless orders, which may get further, and so name a truer reason. */
export const explain = (program: Program, trace: ReadonlyArray<Event>, quickly = true): Mismatch | undefined => {
  const isHopeless = quickly ? lookAhead(trace) : () => false
  const deadEnds: Array<Set<string> | undefined> = []
  let [steps, limit, attempt] = [0, 0, 0]
  const random = new Random(0)
  let furthest = { at: -1, reason: "", moves: 0 }

  // `undefined` stands for the event itself. The first attempt puts moves off, the second makes them early.
  const inOrder = (moves: Array<Move>, mayObserve: boolean): Array<Move | undefined> => {
    const style = attempt % 4
    const ways: Array<Move | undefined> = style < 2 ? moves : []
    if (style >= 2) for (const move of moves) ways.splice(random.below(ways.length + 1), 0, move)
    if (mayObserve) ways.splice(style % 2 === 0 ? 0 : ways.length, 0, undefined)
    return ways
  }

  // It may change `world`, so it gets a copy wherever there is another way to try afterwards.
  const search = (world: World, at: number): boolean => {
    for (; at < trace.length;) {
      if (++steps > limit) return false
      const event = trace[at]!
      const moves = movesOf(world, event.is === "rest" && event.lingering)
      const reason = objection(world, event, moves)
      if (reason !== undefined && (at > furthest.at || (at === furthest.at && moves.length < furthest.moves))) {
        furthest = { at, reason, moves: moves.length }
      }
      // Nothing happens between a rest and the tick of the clock.
      if (event.is === "time") moves.length = 0
      // Whatever could happen before one of these can as well happen after it.
      if (reason === undefined && ONLY_ENABLE.has(event.is)) moves.length = 0
      if (moves.length + (reason === undefined ? 1 : 0) > 1) {
        if (deadEnds[at]?.has(fingerprint(world))) return false
        for (const move of inOrder(moves, reason === undefined)) {
          const next = copy(world)
          if (move === undefined) observe(next, event)
          else move.apply(next)
          if (move === undefined ? search(next, at + 1) : !isHopeless(next, at) && search(next, at)) return true
          if (steps > limit) return false
        }
        ;(deadEnds[at] ??= new Set()).add(fingerprint(world))
        return false
      }
      if (reason === undefined) observe(world, trace[at++]!)
      else if (moves[0] !== undefined) moves[0].apply(world)
      else return false
    }
    return true
  }

  // One wrong turn can cost millions of steps. So the search begins again in another order, and keeps its dead ends.
  do {
    limit = steps + (trace.length + FIRST_STEPS) * 2 ** Math.floor(attempt / 4)
    if (search(initial(program), 0)) return undefined
    attempt++
  } while (steps > limit && steps <= MOST_STEPS)
  return { at: furthest.at, reason: steps > limit ? TOO_LONG : furthest.reason }
}

/** Runs a program. Gives its trace, and what is wrong with that if anything is. */
export const check = (
  program: Program,
  quickly = true
): { trace: ReadonlyArray<Event>; mismatch: Mismatch | undefined } => {
  const { faults, trace } = execute(program)
  return {
    trace,
    mismatch: faults[0] === undefined ? explain(program, trace, quickly) : { at: trace.length, reason: faults[0] }
  }
}

const showEvent = (event: Event): string => {
  switch (event.is) {
    case "time":
      return `${event.now} ms${event.leap ? ", in one leap" : ""}`
    case "call": {
      const target = event.task !== NONE ? ` task ${event.task}` : "slot" in event.call ? ` key ${event.call.slot}` : ""
      return `  call ${event.id}: ${event.call.op}${target}${event.inside === NONE ? "" : `, from task ${event.inside}`}`
    }
    case "entry":
      return `  call ${event.id} asks for key ${event.slot}: task ${event.task}`
    case "interrupt":
      return `  call ${event.id} is interrupted`
    case "return":
      return `  call ${event.id} returns ${event.outcome}`
    case "run":
      return `  task ${event.task}: run for ${event.scheduledAt}`
    case "pulled":
      return `  task ${event.task}: its Stream gives ${event.what}`
    case "exit":
      return `  task ${event.task}: exit ${event.outcome}`
    case "rest": {
      const { is: _, exposed: __, told: ___, aborted: ____, ...seen } = event
      return `  at rest ${JSON.stringify(seen).replaceAll('"', "")}`
    }
    default:
      return `  task ${event.task}: ${event.is}`
  }
}

const EVENTS_SHOWN = 100

/** The program and its trace, up to the event that is wrong if there is one. */
export const show = (program: Program): string => {
  const { mismatch, trace } = check(program, false)
  const events = trace
    .slice(0, mismatch && mismatch.at + 1)
    .slice(-EVENTS_SHOWN)
    .map(showEvent)
  const verdict = mismatch === undefined ? "The model agrees." : `^ ${mismatch.reason}`
  return [inspect(program, { depth: null, breakLength: 120, compact: 6 }), ...events, verdict].join("\n")
}

export const fails = (program: Program): boolean => check(program).mismatch !== undefined

/** Nothing if the seed's case passes. Otherwise a report with the seed and the shrunk case. */
export const checkSeed = (seed: number): string | undefined => {
  const program = generate(seed)
  const { mismatch } = check(program)
  if (mismatch === undefined) return undefined
  // Each try at shrinking such a case would take as long again.
  const shown = mismatch.reason === TOO_LONG ? `^ ${TOO_LONG}` : show(shrink(program, fails))
  return `Seed ${seed} fails. Replay it with: npm run test:model -- --seed ${seed}\n${shown}`
}
