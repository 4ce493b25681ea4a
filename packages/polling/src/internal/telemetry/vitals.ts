// How long a name's worst task has been in each kind of trouble. It is worked out when someone asks, so a run pays nothing.

/** Times are in milliseconds, and 0 where there is no such trouble. */
export interface Vitals {
  /** Since a run was due that has not begun. */
  readonly overdue: number
  /** Since a task was first seen failing, with no success after that. */
  readonly failing: number
  /** Since a run began that has no `timeout` to judge it by. */
  readonly unbounded: number
  /** The longest stretch of its schedule that it has missed in the last day. */
  readonly missed: number
  /** True on a replica of a cluster that has none of the name's tasks at present. */
  readonly standsBy?: boolean
}

export const WELL: Vitals = { overdue: 0, failing: 0, unbounded: 0, missed: 0 }

/** The part of a task's status that tells its vitals. Times are by the wall clock. */
export interface Signs {
  readonly consecutiveFailures?: number | undefined
  readonly lastSuccessAt?: number | undefined
  readonly nextRunAt?: number | undefined
  readonly runningSince?: number | undefined
  readonly paused?: boolean | undefined
}

const seenFailingAt = new WeakMap<object, number>()

/** For a task whose last run has failed. */
export const failingFor = (task: object, lastSuccessAt: number | undefined, wall: number): number => {
  const since = seenFailingAt.get(task)
  if (since !== undefined && !((lastSuccessAt ?? NaN) > since)) return Math.max(0, wall - since)
  seenFailingAt.set(task, wall)
  return 0
}

/** For a task that is known only by its status, such as one on another thread. `task` is any object that stands for it. */
export const vitalsBySigns = (task: object, signs: Signs, hasTimeout: boolean, wall: number): Vitals => {
  const since = (time: number | undefined): number => (time !== undefined && time < wall ? wall - time : 0)
  return {
    overdue: signs.paused ? 0 : since(signs.nextRunAt),
    failing: signs.paused || !signs.consecutiveFailures ? 0 : failingFor(task, signs.lastSuccessAt, wall),
    unbounded: hasTimeout ? 0 : since(signs.runningSince),
    missed: 0
  }
}
