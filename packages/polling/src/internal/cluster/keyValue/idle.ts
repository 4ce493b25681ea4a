// `awaitIdle` on a `Sharding` of the user's. A task that runs here is followed in memory, and any other through its record.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { awaitWork } from "../../task/idle.ts"
import { owesRun, readUntil } from "../idle.ts"
import type { TaskSpec } from "../taskSpec.ts"
import type { StoredRecord } from "../record.ts"
import type { Member } from "./shard.ts"

/** Waits for those of the members that run here, and gives the others. One that moves away meanwhile takes its work along. */
const awaitThoseHere = (members: ReadonlyArray<Member>): Effect.Effect<Array<Member>> =>
  Effect.suspend(() => {
    const here = new Set(members.flatMap(({ latest }) => (latest?.isHere ? [latest] : [])))
    const others = (): Array<Member> => members.filter(({ latest }) => !(latest?.isHere && here.has(latest)))
    return Effect.map(awaitWork(Array.from(here).flatMap(({ task }) => task ?? [])), others)
  })

const hasWorkLeft = (stored: StoredRecord | undefined, spec: TaskSpec, calledAt: number, now: number): boolean => {
  if (stored === undefined) return true
  // Only the task itself can tell whether a new schedule makes it due.
  const awaitsNewSchedule =
    (stored.schedule ?? spec.digest) !== spec.digest && (stored.lastRun?.endedAt ?? 0) <= calledAt
  return awaitsNewSchedule || owesRun(stored, stored.progress, calledAt, now)
}

export const awaitMembers = Effect.fnUntraced(function* (members: ReadonlyArray<Member>, spec: TaskSpec) {
  const calledAt = yield* Clock.currentTimeMillis
  const isDone = Effect.fnUntraced(function* (member: Member) {
    if (member.effect === undefined || (yield* awaitThoseHere([member])).length === 0) return true
    // The store has logged a failure, and the next read tries again.
    const stored = yield* Effect.orElseSucceed(member.record.peek, () => undefined)
    return stored === "newer" || !hasWorkLeft(stored, spec, calledAt, yield* Clock.currentTimeMillis)
  })
  for (const member of yield* awaitThoseHere(members)) yield* readUntil(member.record.key, isDone(member))
})
