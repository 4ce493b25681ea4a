// The cluster's promises, as functions from a history to what broke them. Only a pause is held to a time.
import type { History, Run } from "./history.ts"
import { KEYS, SECONDS, taskOf, TIMINGS } from "./tasks.ts"

/** A command takes effect within two seconds, and a replica that is starved for longer loses its tasks. */
const OBEY_WITHIN = 2000 + TIMINGS.shardLockExpiration

/** A replica knows the database's clock to within half a round trip, which is long on a busy machine. */
const CLOCK_ERROR = 1000

const MINUTE = 60_000

const byTask = ({ runs }: History): Map<string, Array<Run>> => Map.groupBy(runs.values(), (run) => run.task)

const happened = (run: Run): boolean => run.outcome === "stored" || run.outcome === "failed"

/** The tasks whose last command is a pause. */
export const pausedTasks = ({ commands }: History): Set<string> => {
  const last = new Map(commands.flatMap(({ tasks, verb }) => tasks.map((task) => [task, verb] as const)))
  return new Set([...last.keys()].filter((task) => last.get(task) === "pause"))
}

/** The runs that are still owed at `to`: one of each interval since then, each match since `from`, and each request. */
export const owed = (history: History, from: number, to: number): Array<string> => {
  const runs = byTask(history)
  const has = (task: string, such: (run: Run) => boolean): boolean =>
    runs.get(task)?.findLast((run) => happened(run) && such(run)) !== undefined
  const paused = pausedTasks(history)

  const intervals = (["feeds", "paused", "ticks"] as const)
    .flatMap((name) => KEYS[name].map((key) => taskOf(name, key)))
    .filter((task) => !paused.has(task) && !has(task, (run) => run.beganAt > to && run.outcome === "stored"))
    .map((task) => `Due run missing: ${task} has not run since ${to}`)
  const matches = SECONDS.flatMap((second) => {
    const task = taskOf("cron", second)
    const first = Math.ceil((from - 1000 * second) / MINUTE) * MINUTE + 1000 * second
    return Array.from({ length: Math.max(0, Math.ceil((to - first) / MINUTE)) }, (_, index) => first + index * MINUTE)
      .filter((match) => !has(task, (run) => run.scheduledAt === match))
      .map((match) => `Due run missing: ${task} has not run for its match at ${match}`)
  })
  const requests = history.commands.flatMap(({ sentAt, tasks, verb }) =>
    tasks
      .filter((task) => verb === "runNow" && !has(task, (run) => run.beganAt >= sentAt))
      .map((task) => `Command lost: ${task} has not run since runNow at ${sentAt}`)
  )
  return [...intervals, ...matches, ...requests]
}

/** Whether what a run read or wrote may have been undone by a failover. */
const mayBeLost = ({ losses = [] }: History, { beganAt, endedAt = Infinity }: Run): boolean =>
  losses.some(([from, to]) => beganAt <= to && endedAt >= from)

/** A run reads no less than had been stored when it began. */
const cursorsGoneBack = (history: History, runs: ReadonlyArray<Run>): Array<string> => {
  const stored = runs
    .filter((run) => run.outcome === "stored" && !mayBeLost(history, run))
    .toSorted((a, b) => a.endedAt - b.endedAt)
  let [known, highest] = [0, 0]
  return runs
    .toSorted((a, b) => a.beganAt - b.beganAt)
    .flatMap(({ beganAt, id, read, task }) => {
      while (stored[known]?.endedAt < beganAt) highest = Math.max(highest, stored[known++].read.count + 1)
      return read?.count < highest ? [`Cursor went back: ${task} was at ${highest}, and ${id} read ${read.count}`] : []
    })
}

/** A write has landed if it was acknowledged, or read. Of two that moved the same position, one was stale. */
const staleWrites = (history: History, runs: ReadonlyArray<Run>): Array<string> => {
  const kept = new Set(runs.filter((run) => !mayBeLost(history, run)))
  const seen = new Set([...kept].map((run) => run.read?.by))
  const landed = runs.filter((run) => (run.outcome === "stored" && kept.has(run)) || seen.has(run.id))
  return [...Map.groupBy(landed, (run) => run.read.by).values()]
    .filter((rivals) => rivals.length > 1)
    .map((rivals) => `Stale write: ${rivals.map((run) => run.id).join(" and ")} both moved ${rivals[0].task}`)
}

const earlyRuns = (runs: ReadonlyArray<Run>): Array<string> =>
  runs
    .filter(({ beganAt, scheduledAt, task }) => task.startsWith("cron") && beganAt < scheduledAt - CLOCK_ERROR)
    .map(({ beganAt, id, scheduledAt, task }) => `Early run: ${id} began ${task} ${scheduledAt - beganAt} ms early`)

/** A replica cannot hear of a pause during a stall, so that time does not count. */
const brokenPauses = ({ commands, stalls }: History, runs: ReadonlyArray<Run>): Array<string> => {
  const own = commands.filter(({ tasks, verb }) => verb !== "runNow" && tasks.includes(runs[0].task))
  return runs.flatMap(({ beganAt, id, task }) => {
    const sent = own.filter(({ sentAt }) => sentAt <= beganAt)
    const pause = sent[sent.findLastIndex(({ verb }) => verb === "resume") + 1]
    if (pause === undefined) return []
    const since = pause.acknowledgedAt
    const stalled = stalls.map(([from, to]) => Math.max(0, Math.min(to, beganAt) - Math.max(from, since)))
    const late = stalled.reduce((left, span) => left - span, beganAt - since) > OBEY_WITHIN
    return late ? [`Command lost: ${id} began ${task} ${beganAt - since} ms after its pause`] : []
  })
}

/** What has happened that must not. */
export const wrongs = (history: History): Array<string> =>
  [...byTask(history).values()].flatMap((runs) => [
    ...cursorsGoneBack(history, runs),
    ...staleWrites(history, runs),
    ...earlyRuns(runs),
    ...brokenPauses(history, runs)
  ])
