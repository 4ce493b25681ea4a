// The tasks of the storm, which its replicas run and its checks know.
const range = (count: number): Array<number> => Array.from({ length: count }, (_, index) => index)

/** The keys of each name. Above 100 keys a layer stores its records lazily, so there are names on both sides of that. */
export const KEYS = {
  /** Every second. */
  feeds: range(120),
  /** Often, and told to pause and resume. */
  paused: range(6),
  /** Often. The application locks the row of the first. */
  ticks: range(2),
  /** Hourly, and asked to run. */
  asked: range(110)
}

/** A cron for each of these seconds of the minute. Each is so rare that no later match can hide one that was lost. */
export const SECONDS: ReadonlyArray<number> = range(30).map((index) => 2 * index)

export const taskOf = (name: string, key: number): string => `${name} ${key}`

export const TIMINGS = { shardLockExpiration: 3000, shardLockRefreshInterval: 1000, refreshAssignmentsInterval: 300 }

export const SERVICE = "storm"
