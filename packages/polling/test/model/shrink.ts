// Makes a failing program as small as it can be while it still fails.
import type { Program } from "./program.ts"

const OPTIONAL = new Set(
  `shuffle maxOps concurrency linger parallel after clock interrupt uninterruptible older
   timeout onFailure initialDelay named slow takes ends value manner listens finalizer call
   wakeOn retry bySchedule depth lastCalls giveUp outside ranAgo bad again`.split(/\s+/)
)

/** Numbers that are no smaller, or not allowed, nearer to zero. */
const KEPT = new Set(["shuffle", "maxOps", "concurrency", "timeout", "tick", "wait"])

/** Every value that is one step simpler. */
function* simpler(value: unknown): Generator<unknown> {
  if (Array.isArray(value)) {
    for (let i = value.length - 1; i >= 0; i--) yield value.toSpliced(i, 1)
    for (let i = 0; i < value.length; i++) for (const item of simpler(value[i])) yield value.with(i, item)
  } else if (typeof value === "number") {
    if (value > 0) yield 0
    if (value > 1) yield value === Infinity ? 20 : Math.floor(value / 2)
  } else if (typeof value === "object" && value !== null) {
    for (const [key, field] of Object.entries(value)) {
      if (OPTIONAL.has(key)) yield Object.fromEntries(Object.entries(value).filter(([other]) => other !== key))
      if (key === "pace" && field.kind !== "duration")
        yield { ...value, pace: { kind: "duration", millis: field.millis } }
      if (key === "millis" && "kind" in value && value.kind === "cron") continue
      if (!KEPT.has(key)) for (const smaller of simpler(field)) yield { ...value, [key]: smaller }
    }
  }
}

/** A simpler program has other fibers to order, so the race that broke it is looked for under several orders. */
const ORDERS = 20

/** A pass goes on from the place where it last got further, since what came before has just been tried in vain. */
const pass = (program: Program, fails: (program: Program) => boolean, orders: number, from = 0): Program => {
  // The cast is safe: `simpler` leaves out optional fields and list items only.
  const candidates = [...simpler(program)] as Array<Program>
  for (const [index, candidate] of candidates.slice(from).entries()) {
    const shuffles = candidate.shuffle === undefined ? [] : Array.from({ length: orders }, (_, shuffle) => shuffle)
    const found = [candidate, ...shuffles.map((shuffle) => ({ ...candidate, shuffle }))].find((each) => fails(each))
    if (found !== undefined) return pass(found, fails, orders, from + index)
  }
  return program
}

export const shrink = (program: Program, fails: (program: Program) => boolean): Program => {
  for (const orders of [0, ORDERS]) {
    const smaller = pass(program, fails, orders)
    if (smaller !== program) return shrink(smaller, fails)
  }
  return program
}
