// The matches of a cron that fires every few seconds, and which of them a task is to run.
import { EPOCH } from "../machine.ts"
import type { Pace } from "../program.ts"
import { logLost } from "./log.ts"
import type { Task, World } from "./state.ts"

type Cron = Extract<Pace, { kind: "cron" }>

/** A run that is under a second late is on time. */
const ON_TIME = 1000

const latestMatch = ({ millis }: Cron, time: number): number => time - ((EPOCH + time) % millis)

export const matchAfter = (cron: Cron, time: number): number => latestMatch(cron, time) + cron.millis

/** The machine's chance is always a half. */
export const withJitter = ({ jitter = 0, millis }: Cron, match: number): number =>
  match + Math.floor(Math.min(jitter, millis) / 2)

/** Matches that were missed give one run, for the latest, unless that is later than `skipIfLate` allows. */
const madeUp = (cron: Cron, first: number, now: number): { match: number; skipped: boolean } => {
  const match = now - withJitter(cron, first) < ON_TIME ? first : latestMatch(cron, now)
  return { match, skipped: now - withJitter(cron, match) > Math.max(ON_TIME, cron.skipIfLate ?? Infinity) }
}

export const matchToRetry = (task: Task): number | undefined => (task.backingOff === "retry" ? task.match : undefined)

/** What a run that is due is for depends on whether the task has noticed that it is due. */
export const isAimed = (task: Task): boolean =>
  (task.aim ?? task.match) !== undefined || (task.pace.kind === "cron" && task.backingOff === "retry")

/** For a task that is due: the match that has taken the place of what it was waiting for, if there is one. */
export const overtaken = ({ now }: World, task: Task): ReturnType<typeof madeUp> | undefined => {
  const { aim, backingOff, owed, pace, settled } = task
  if (pace.kind !== "cron" || (aim === undefined ? backingOff !== "retry" : aim === owed?.match)) return undefined
  const first = aim ?? matchAfter(pace, settled ?? now)
  const found = first > now ? undefined : madeUp(pace, first, now)
  return found?.match === aim && !found?.skipped ? undefined : found
}

/** A match that was due at the time of a change, and has not had its run. */
export const dueMatch = (world: World, task: Task, changedAt: number): Task["owed"] => {
  const { aim, owed, pace, settled } = task
  if (pace.kind !== "cron" || settled === undefined || (aim !== undefined && aim === owed?.match)) return undefined
  const first = aim ?? matchAfter(pace, settled)
  if (first > changedAt) return undefined
  const { match, skipped } = madeUp(pace, first, changedAt)
  return skipped ? void logLost(world, task, "skipped", match) : { match, at: withJitter(pace, match) }
}
