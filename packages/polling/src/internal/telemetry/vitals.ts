// The durations behind the gauges for alerts, each for the worst task of a name. They are computed at a scrape, so they
// cost a run nothing.

/** Times are in milliseconds, and 0 where there is no such trouble. */
export interface Vitals {
  /** Since a run was due that has not begun. */
  readonly overdue: number
  /** Since the first of a task's failures in a row ended. */
  readonly failing: number
  /** Since a run began that has no `timeout` to judge it by. */
  readonly unbounded: number
  /** The longest stretch of its schedule that it has missed in the last day. */
  readonly missed: number
  /** True on a replica of a cluster that has none of the name's tasks at present. */
  readonly isStandby?: boolean
}

export const NOTHING_WRONG: Vitals = { overdue: 0, failing: 0, unbounded: 0, missed: 0 }
