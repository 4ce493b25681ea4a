// What a seed decides. The processes' own timing is not in its hands, so a seed repeats the blows and not the history.
import { Effect, Random } from "effect"
import type { Command } from "./history.ts"
import { KEYS } from "./tasks.ts"

/**
 * A "freeze" is a SIGSTOP that lasts until others have the replica's tasks. A "stutter" is one of a random length. A
 * "failover" is to a standby that has missed some commands and a replica's start. In a "silence", the connections that
 * are open carry nothing more, and new ones work. The last three are the application's doing.
 */
const BLOWS = [
  "SIGTERM",
  "SIGKILL",
  "freeze",
  "stutter",
  "join",
  "database restart",
  "failover",
  "silence",
  "row lock",
  "table lock",
  "full pool"
] as const

export interface Blow {
  readonly kind: (typeof BLOWS)[number]
  /** Milliseconds from the start of the round. */
  readonly after: number
  readonly lasts: number
  /** From 0 to 1: which of the replicas it hits. */
  readonly aim: number
}

export interface Order {
  readonly verb: Command["verb"]
  readonly name: keyof typeof KEYS
  readonly key: number | undefined
  /** Milliseconds from the order before. */
  readonly after: number
  /** How long the transaction that gives it stays open afterwards, if it has one. */
  readonly openFor: number | undefined
}

/** The blows of a round overlap, and its orders are given in turn among them. */
export interface Round {
  readonly blows: ReadonlyArray<Blow>
  readonly orders: ReadonlyArray<Order>
}

const below = (limit: number) => Effect.map(Random.next, (share) => Math.floor(share * limit))

const order = Effect.gen(function* () {
  const verb = (["runNow", "runNow", "runNow", "pause", "pause", "resume"] as const)[yield* below(6)]
  const name = verb === "runNow" ? "asked" : "paused"
  const key = (yield* below(8)) === 0 ? undefined : yield* below(KEYS[name].length)
  const openFor = (yield* below(2)) === 0 ? undefined : yield* below(200)
  return { verb, name, key, after: yield* below(600), openFor } satisfies Order
})

/** Each deck has every kind of blow once, and is dealt into rounds of two or three. */
export const plan = (seed: number, decks: number): Effect.Effect<Array<Round>> =>
  Effect.gen(function* () {
    const rounds: Array<Round> = []
    for (let deck = 0; deck < decks; deck++) {
      const blows: Array<Blow> = []
      for (const kind of yield* Random.shuffle(BLOWS)) {
        blows.push({ kind, after: yield* below(2500), lasts: yield* below(4000), aim: yield* Random.next })
      }
      const size = 2 + (yield* below(2))
      while (blows.length > 0) {
        rounds.push({ blows: blows.splice(0, size), orders: yield* Effect.replicateEffect(order, 12) })
      }
    }
    return rounds
  }).pipe(Random.withSeed(seed))
