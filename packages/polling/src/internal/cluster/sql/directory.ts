// The service's tasks as `PollingRegistry` shows and steers them, from their rows.
import * as Effect from "effect/Effect"
import { missedDetails, missedOf } from "../../schedule/missed.ts"
import type { Directory } from "../../telemetry/addresses.ts"
import { RUNS_KEPT } from "../../telemetry/history.ts"
import { type Details, type KeyQuery, toDetails } from "../../telemetry/registry.ts"
import { searchFor } from "../../telemetry/displayState.ts"
import { type Key, keysMeant } from "../options.ts"
import type { AwaitIdle } from "./idle.ts"
import { graceOf } from "./replica/decide.ts"
import type { Timings } from "./replica/environment.ts"
import { endOf, parse, RERUNS_SHOWN, rerunsIn, toRun, toRuns } from "./tables/runs.ts"
import {
  BATCH,
  type KeyView,
  type NameView,
  type Query,
  type SteeringTables,
  type Target,
  TROUBLE,
  type View
} from "./tables/tables.ts"
import { idOf, keyOf, keyText, toText } from "./text.ts"

const ORPHANED = "It is overdue, and no live replica has it."

const KEY_LENGTH = 120

const STALLED = "A run could have begun long ago, and has not."

const problemOf = (trouble: unknown, problem: unknown): string => {
  if (trouble === TROUBLE.orphaned) return ORPHANED
  return trouble === TROUBLE.stalled ? STALLED : String(problem ?? "Its replica has found it unhealthy.")
}

const rerunsOf = ({ rerunCount, reruns }: View): Details["reruns"] => {
  const times = Array.from(rerunsIn(reruns), ({ scheduledAt }) => scheduledAt)
  return rerunCount === 0 ? undefined : { count: rerunCount, next: times.slice(0, RERUNS_SHOWN) }
}

const ofTask = (name: string, key: Key | undefined, view: View): Details => {
  const { owner, trouble } = view
  const running = view.running === 1
  const ended = owner === null || (trouble === TROUBLE.stuck && !running)
  return toDetails({
    name,
    key,
    state: running ? "running" : view.paused === 1 ? "paused" : ended ? "stopped" : "sleeping",
    healthy: trouble === null,
    problem: trouble === null ? undefined : problemOf(trouble, parse(view.problem)),
    stuck: (trouble !== null && view.stuck === 1) || undefined,
    runs: view.runs,
    failures: view.failures,
    consecutiveFailures: view.failuresInARow ?? undefined,
    failingSince: view.failingSince ?? undefined,
    lastSuccessAt: view.lastSuccessAt ?? undefined,
    nextRunAt: running ? undefined : (view.nextRunAt ?? undefined),
    runningSince: running ? (view.runningSince ?? undefined) : undefined,
    schedule: String(parse(view.words) ?? "unknown"),
    paused: view.paused === 1,
    owner: owner ?? undefined,
    reruns: rerunsOf(view),
    lastRun: toRun(parse(view.lastRun), key),
    lastFailure: toRun(parse(view.lastFailure), key),
    recent: toRuns(parse(view.recent)),
    missed: missedDetails(missedOf(view.missed, view.missedAt))
  })
}

const ofKey = (name: string, view: KeyView): Details => {
  const details = ofTask(name, keyOf(view.key), view)
  return view.gone === 1 ? toDetails({ ...details, gone: true, failingSince: undefined }) : details
}

const listed = (text: string | null): Array<readonly [Key, ...Array<unknown>]> => {
  const list = parse(text)
  return Array.isArray(list) ? list : []
}

const ofName = (view: NameView): Details => {
  const name = JSON.parse(view.name)
  const whole = ofTask(name, undefined, view)
  if (view.single === 1 && view.size === 1) return whole
  const { size, unhealthy } = view
  const inTrouble = listed(view.keysInTrouble)
  const first = problemOf(inTrouble[0]?.[1], inTrouble[0]?.[2])
  const failures = listed(view.keysFailures).flatMap(([key, runs]) => toRuns(runs, key))
  const recent = failures.toSorted((a, b) => endOf(b) - endOf(a)).slice(0, RUNS_KEPT)
  const resting = view.owned === 0 && size > 0 ? "stopped" : "sleeping"
  return toDetails({
    ...whole,
    state: whole.state === "stopped" ? resting : whole.state,
    problem:
      unhealthy === 0
        ? undefined
        : `${unhealthy === 1 ? "1 key is" : `${unhealthy} keys are`} unhealthy. The first: ${first}`,
    nextRunAt: view.nextRunAt ?? undefined,
    size,
    unhealthy,
    failing: view.failing,
    pausedKeys: view.pausedKeys,
    unhealthyKeys: inTrouble.map(([key]) => String(key).slice(0, KEY_LENGTH)),
    schedule: size === 0 ? "no keys yet" : view.words === view.otherWords ? whole.schedule : "each key has its own",
    lastRun: listed(view.keysLastRun).map(([key, run]) => toRun(run, key))[0],
    lastFailure: recent[0],
    recent
  })
}

const idsOf = (key: unknown): Effect.Effect<Array<string>> =>
  Effect.forEach(keysMeant(key), (each) => idOf(keyText(each)))

export const makeDirectory = (tables: SteeringTables, timings: Timings, awaitIdle: AwaitIdle): Directory => {
  const grace = graceOf(timings)
  const nameId = (name: unknown): Effect.Effect<string> => idOf(toText(String(name)))
  const find = Effect.fnUntraced(function* (name: string, key: unknown) {
    const ids = yield* idsOf(key)
    const views = yield* tables.keyViews(name, { ids }, grace)
    return views.find((each) => each.id === ids[0]) ?? views[0]
  })
  /** The answer for the first key that may be meant and is there. */
  const atFirst = Effect.fnUntraced(function* <A>(name: string, key: unknown, ask: (target: Target) => Query<A>) {
    const id = yield* nameId(name)
    for (const each of key === undefined ? [key] : yield* idsOf(key)) {
      const answer = yield* ask({ name: id, key: each })
      if (answer) return answer
    }
    return undefined
  })
  /** The tables may find too many for a search, so it goes on until the page is full. */
  const pageOf = Effect.fnUntraced(function* (id: string, query: KeyQuery) {
    const { limit, search, skip = 0 } = query
    let after = yield* idOf(keyText(query.after))
    if (!search) return yield* tables.keyViews(id, { ...query, after }, grace)
    const isFound = searchFor(search)
    const found: Array<KeyView> = []
    for (let size = Math.min(skip + limit, BATCH); found.length < skip + limit; size = BATCH) {
      const views = yield* tables.keyViews(id, { ...query, after, skip: 0, limit: size }, grace)
      found.push(...views.filter((view) => isFound(keyOf(view.key) ?? "")))
      if (views.length < size) break
      after = views.at(-1)?.id ?? after
    }
    return found.slice(skip, skip + limit)
  })
  return {
    names: Effect.map(tables.nameViews(undefined, grace), (views) => views.map(ofName)),
    details: Effect.fnUntraced(function* (name, key) {
      const id = yield* nameId(name)
      if (key === undefined) return (yield* tables.nameViews(id, grace)).map(ofName)[0]
      const view = yield* find(id, key)
      return view && ofKey(name, view)
    }),
    keys: Effect.fnUntraced(function* (name, query) {
      const id = yield* nameId(name)
      const views = yield* pageOf(id, query)
      if (views.length === 0 && (yield* tables.names(id)).length === 0) return undefined
      return views.map((view) => ofKey(name, view))
    }),
    obey: (name, command, key) =>
      Effect.map(
        atFirst(name, key, (target) => tables.command(target, command)),
        Boolean
      ),
    awaitIdle: (name, key) => Effect.map(atFirst(name, key, awaitIdle), Boolean),
    forget: (name, key) => atFirst(name, key, tables.forget)
  }
}
