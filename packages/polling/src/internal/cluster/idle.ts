// What both set-ups need for `awaitIdle` on a task that another replica may have. They read what is stored of it, again and
// again, until the work that it had at the call is done.
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { readProgress, type StoredTimes } from "./storedProgress.ts"

/** The pause between two reads doubles from the first to the longest. */
const FIRST_PAUSE = 20
const LONGEST_PAUSE = 250

/**
 * Whether the schedule still owes a run that was due at `calledAt`. That includes a run in flight, since the stored time of
 * the next run stays in the past until it has finished. `progress` is the stored record of what is due, if there is one.
 */
export const owesRun = (times: StoredTimes, progress: unknown, calledAt: number, now: number): boolean => {
  const { lastRun, nextRunAt } = times
  if (nextRunAt === null || nextRunAt > now) return false
  // The time of a first run may be stored only after the call.
  if (lastRun === null || nextRunAt < calledAt || (nextRunAt === calledAt && lastRun.endedAt !== calledAt)) return true
  const stored = readProgress(progress, times)
  return stored?.reason === "backlog" || stored?.owed !== undefined
}

/** By the address that they wait on. All replicas of the process share it, since a test may have several. */
const readers = new Map<string, Set<Latch.Latch>>()

/** Has those who wait on the address read again now, or without one all who wait. So none needs a timer that a test holds. */
export const announceChange = (address?: string): void => {
  if (readers.size === 0) return
  const woken = address === undefined ? Array.from(readers.values()) : [readers.get(address) ?? []]
  for (const latch of woken.flatMap((latches) => Array.from(latches))) latch.openUnsafe()
}

/** Repeats `isDone` until it holds: after a pause, or as soon as this process announces a change at the address. */
export const readUntil = <E>(address: string, isDone: Effect.Effect<boolean, E>): Effect.Effect<void, E> =>
  Effect.acquireUseRelease(
    Effect.sync(() => {
      const changed = Latch.makeUnsafe()
      readers.set(address, (readers.get(address) ?? new Set()).add(changed))
      return changed
    }),
    Effect.fnUntraced(function* (changed) {
      for (let pause = FIRST_PAUSE; !(yield* isDone); pause = Math.min(2 * pause, LONGEST_PAUSE)) {
        yield* Effect.timeoutOption(changed.await, pause)
        changed.closeUnsafe()
      }
    }),
    (changed) =>
      Effect.sync(() => {
        const latches = readers.get(address)
        if (latches?.delete(changed) && latches.size === 0) readers.delete(address)
      })
  )
