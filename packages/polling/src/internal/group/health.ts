// One entry in the registry for all the tasks of a group, however many they are.
import { troubleOf } from "../task/health.ts"
import type { Task } from "../task/state.ts"
import { keyText } from "../telemetry/logs.ts"
import { type Entry, toEntry } from "../telemetry/registry.ts"
import { BAD_ROW } from "./rows.ts"

const KEYS_SHOWN = 5
const KEY_LENGTH = 120

/** The runs of members that have left, so that a group's counts never go down. */
export interface Totals {
  runs: number
  failures: number
}

export type Visit = (task: Task, healthy: boolean) => void

/**
 * `left` has the counts of the tasks that have ended. `withoutTask` are the keys that have no task because their row is
 * not usable. `visit` is called for each task, which saves its caller a second pass over a large group.
 */
export const entryOfTasks = (
  name: string,
  tasks: Iterable<Task>,
  left: Totals,
  withoutTask: ReadonlyArray<unknown> = [],
  visit?: Visit
): Entry => {
  let { failures, runs } = left
  let [size, running, unhealthy] = [0, 0, 0]
  let stuck: true | undefined
  let first: string | undefined
  const keys: Array<string> = []
  const count = (key: unknown, problem: string): void => {
    first ??= problem
    if (unhealthy++ < KEYS_SHOWN) keys.push(keyText(key).slice(0, KEY_LENGTH))
  }
  for (const task of tasks) {
    if (!task.ended) {
      runs += task.runs
      failures += task.failures
    }
    if (task.stopping && task.fault === undefined) continue
    if (!task.stopping) size++
    if (task.run !== undefined) running++
    const trouble = troubleOf(task)
    visit?.(task, trouble === undefined)
    if (trouble === undefined) continue
    if (trouble.stuck) stuck = true
    count(task.key, trouble.problem)
  }
  for (const key of withoutTask) count(key, BAD_ROW)
  return toEntry({
    name,
    state: running > 0 ? "running" : "sleeping",
    healthy: unhealthy === 0,
    problem: first && `${unhealthy === 1 ? "1 key is" : `${unhealthy} keys are`} unhealthy. The first: ${first}`,
    stuck,
    runs,
    failures,
    size,
    unhealthy,
    unhealthyKeys: keys
  })
}
