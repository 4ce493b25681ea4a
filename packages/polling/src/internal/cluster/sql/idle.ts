// `awaitIdle` on `layerSql`. It notes what the rows say at the call, and reads them again until that work is done. So it works
// for a task on any replica, and needs no right to write. The tasks of this replica are also followed in memory.
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { SqlError } from "effect/sql/SqlError"
import { InvalidOption } from "../../../PollingError.ts"
import { awaitWork } from "../../task/idle.ts"
import type { Task } from "../../task/state.ts"
import { enclosingTasks } from "../../task/userCode.ts"
import { owesRun, readUntil } from "../idle.ts"
import type { LocalName, Member } from "./replica/heldRow.ts"
import type { Replica } from "./replica/replica.ts"
import { RowTask } from "./replica/rowTask.ts"
import { parse, rerunsIn } from "./tables/runs.ts"
import { addressText, BATCH, type SteeringTables, type Target, WHOLE_NAME, type Workload } from "./tables/tables.ts"

/** False if the tables have no such name or key. */
export type AwaitIdle = (target: Target) => Effect.Effect<boolean, SqlError>

/** Whether any of the work that a row had `then` is left `now`. */
const hasWorkLeft = (then: Workload, now: Workload): boolean => {
  if (now.gone) return false
  // Until its replica has heard of a pause, a run may still begin.
  if (now.paused && now.owned && (now.running || now.pauseIsUnheard || now.seen < then.revision)) return true
  if (now.running && then.running && now.runs === then.runs) return true
  if (now.served < Math.min(then.asked, now.asked)) return true
  for (const rerun of rerunsIn(now.reruns)) {
    if (now.paused && rerun.askedAt <= now.pausedAt) continue
    // Reruns are done in order, so only the first counts.
    if (then.reruns?.includes(rerun.text)) return true
    break
  }
  if (now.paused) return false
  const lastRun = now.endedAt === null ? null : { endedAt: now.endedAt, succeeded: now.succeeded === 1 }
  return now.untimed === 1 || owesRun({ nextRunAt: now.nextRunAt, lastRun }, parse(now.progress), then.now, now.now)
}

/** Waits until the commands that were given before the call are in the rows. Gives the name's number, if it has one. */
const awaitFolded = Effect.fnUntraced(function* (tables: SteeringTables, target: Target) {
  const atCall = yield* tables.nameState(target)
  if (atCall === undefined || atCall.unfoldedSince === null) return atCall?.number
  const isFolded = Effect.andThen(tables.foldGiven(false), tables.nameState(target)).pipe(
    Effect.map((state) => (state?.unfoldedSince ?? Infinity) > atCall.now)
  )
  yield* readUntil(addressText({ name: atCall.number, id: WHOLE_NAME }), isFolded)
  return atCall.number
})

/** Goes through the rows in order. It reads more of them at a time while they are done, and waits at one that is not. */
const awaitRows = Effect.fnUntraced(function* (
  tables: SteeringTables,
  name: number,
  rows: ReadonlyArray<Workload>,
  isExempt: (id: string) => boolean
) {
  const countDone = Effect.fnUntraced(function* (some: ReadonlyArray<Workload>) {
    const ids = some.map(({ id }) => id)
    const current = new Map((yield* tables.workloads(name, ids)).map((row) => [row.id, row]))
    const firstLeft = some.findIndex((then) => {
      const now = current.get(then.id)
      return now !== undefined && !isExempt(then.id) && hasWorkLeft(then, now)
    })
    return firstLeft < 0 ? some.length : firstLeft
  })
  for (let at = 0, size = 1; at < rows.length;) {
    const some = rows.slice(at, at + size)
    const done = yield* countDone(some)
    const busy = some[done]
    if (busy !== undefined) yield* readUntil(addressText({ name, id: busy.id }), Effect.map(countDone([busy]), Boolean))
    at += busy === undefined ? done : done + 1
    size = busy === undefined ? Math.min(2 * size, BATCH) : 1
  }
})

const taskOf = (member: Member | undefined): Task | undefined =>
  member?.held?.taskHandle instanceof RowTask ? member.held.taskHandle.task : undefined

/** The rows do not show a push, nor what a task that is yet to be claimed will make of a new schedule. */
const awaitOwnTasks = Effect.fnUntraced(function* (
  replica: Replica,
  { members }: LocalName,
  key: string | undefined,
  rows: ReadonlyArray<Workload>
) {
  yield* replica.catchUp(rows.flatMap(({ id, owned }) => (owned ? [] : (members.get(id) ?? []))))
  const awaited = key === undefined ? Array.from(members.values()) : [members.get(key)]
  yield* awaitWork(awaited.flatMap((member) => taskOf(member) ?? []))
  yield* replica.writer.flush(awaited.flatMap((member) => member?.held ?? []))
})

/** True for the caller's own task, and for a key that this replica holds and cannot run, since its row is not usable. */
const isExempt = (member: Member | undefined, caller: Fiber.Fiber<unknown, unknown>): boolean => {
  const taskHandle = member?.held?.taskHandle
  if (taskHandle instanceof RowTask) return enclosingTasks(caller).some((task) => task === taskHandle.task)
  return taskHandle !== undefined
}

export const makeAwaitIdle = (
  tables: SteeringTables,
  replica: Replica,
  inTransaction: Effect.Effect<boolean>
): AwaitIdle =>
  Effect.fnUntraced(function* (target) {
    if (yield* inTransaction) {
      const value = "a transaction, whose commands no replica can see"
      const expected = "the call a place after the commit"
      return yield* Effect.die(new InvalidOption({ option: "caller of awaitIdle", value, expected }))
    }
    const { key } = target
    const localName = replica.names.open.find(({ id }) => id === target.name)
    if (localName !== undefined) yield* replica.keepHere(localName, key)
    const name = yield* awaitFolded(tables, target)
    if (name === undefined) return false
    const rows = yield* tables.workloads(name, key === undefined ? undefined : [key])
    if (key !== undefined && rows.length === 0) return false
    if (localName !== undefined) yield* awaitOwnTasks(replica, localName, key, rows)
    const caller = yield* Effect.fiber
    // A key that has come back to this replica's list was still gone when its row was read.
    const busy = rows.filter((row) => hasWorkLeft(row, { ...row, gone: 0 }))
    yield* awaitRows(tables, name, busy, (id) => isExempt(localName?.members.get(id), caller))
    return true
  }, Effect.scoped)
