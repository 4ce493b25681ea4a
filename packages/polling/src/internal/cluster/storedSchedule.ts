// Carries a task's timing from one owner to the next: an `initialDelay` that reads it, and a Schedule that writes it.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { readInterval } from "../options/interval.ts"
import { type AnySchedule, asEffect, delayOf, type Description, type Step, type Timing } from "../time/description.ts"
import { toSchedule } from "../time/schedules.ts"
import type { InitialDelay } from "../task/nextRun.ts"
import type { Task } from "../task/state.ts"
import type { AnyExit } from "../time/description.ts"
import { timersOf } from "../time/timers.ts"
import { type LastRun, makeRecord, type Stored } from "./record.ts"
import type { TaskRecord, Ownership } from "./taskRecord.ts"
import type { FixedInterval } from "./fixedInterval.ts"

/** How long a hand-over waits for a slow schedule. Then the last delay is used again. */
const LAST_STEP_WITHIN = 1000

/** How long a task without a fixed interval waits for a record that cannot be read. */
const READ_WITHIN = 300_000

/** The user's timing, which all the keys of a layer share. */
export interface UserTiming {
  readonly schedule: Description
  readonly initialDelay: InitialDelay
  readonly fixedInterval: FixedInterval
}

/** The timing of one task during one ownership of its shard. */
export class StoredSchedule {
  readonly loaded: Latch.Latch = Latch.makeUnsafe()
  private readonly user: UserTiming
  private readonly taskRecord: TaskRecord
  private readonly ownership: Ownership
  private stepper: { readonly step: Step; readonly timing: Timing } | undefined = undefined
  /** The runs whose record has been made. */
  private recorded: number = 0
  private lastDelay: number = Infinity
  /** When the first run here was due, on the monotonic clock. A fixed rate counts its ticks from it. */
  private anchor: number = Infinity

  constructor(user: UserTiming, taskRecord: TaskRecord, ownership: Ownership) {
    this.user = user
    this.taskRecord = taskRecord
    this.ownership = ownership
  }

  /** The wait before the first run on this replica. */
  initialDelay(): Effect.Effect<unknown, unknown, unknown> {
    return Effect.gen({ self: this }, function* () {
      const stored = yield* this.load()
      yield* this.loaded.open
      if (stored === "overdue") return 0
      if (stored === undefined || stored.lastRun === null) return yield* this.firstEver(stored?.nextRunAt ?? Infinity)

      const { lastRun, nextRunAt } = stored
      const fixed = yield* this.user.fixedInterval(lastRun)
      // Only a schedule that still says "never" may hold the task for good.
      const delay = nextRunAt === null ? fixed : Math.min(nextRunAt - lastRun.endedAt, fixed ?? Infinity)
      if (delay === undefined) return 0
      const timers = timersOf(yield* Clock.Clock)
      // A run that ended in the future was timed by a clock that is ahead of ours.
      const left = delay - Math.max(0, timers.clock.currentTimeMillisUnsafe() - lastRun.endedAt)
      this.lastDelay = delay
      this.anchor = timers.monotonic() + left
      return Math.max(0, left)
    })
  }

  /** The user's schedule, which also stores each time that it names. */
  schedule(): AnySchedule {
    const { schedule } = this.user
    const start: Description["start"] = (timing) =>
      Effect.map(schedule.start(timing), (inner) => {
        const step: Step = (run) => {
          // Never after the first run's start, or that run's own tick would be the next one.
          timing.origin = Math.min(timing.origin, this.anchor)
          return Effect.onExit(
            asEffect(() => inner(run, timing)),
            (next) =>
              Effect.sync(() => {
                if (next._tag === "Failure" && Cause.hasInterrupts(next.cause)) return
                const delay = next._tag === "Success" && next.value !== "end" ? delayOf(next.value, run) : Infinity
                this.record(run.endedAtWall, run.exit, delay)
              })
          )
        }
        this.stepper = { step, timing }
        return step
      })
    return toSchedule(() => ({ ...schedule, constant: undefined, start }))
  }

  /**
   * The loop takes no step after a run that ends while it stops, and a stop interrupts a step. This takes that step,
   * or the next owner would repeat the run. A run that was cut short gets none: it is meant to be repeated.
   */
  taskEnded(task: Task): void {
    const { lastExit } = task
    if (this.stepper === undefined || lastExit === undefined || task.runs === this.recorded) return
    if (lastExit._tag === "Failure" && Cause.hasInterrupts(lastExit.cause)) return
    const { step, timing } = this.stepper
    const endedAt = task.timers.wall() - task.timers.since(task.endedAt)
    if (Number.isNaN(timing.origin)) timing.origin = task.startedAt
    const run = { exit: lastExit, startedAt: task.startedAt, endedAt: task.endedAt, endedAtWall: endedAt }
    const stepped = Effect.timeoutOrElse(
      asEffect(() => step(run, timing)),
      { duration: LAST_STEP_WITHIN, orElse: () => Effect.sync(() => this.record(endedAt, lastExit, this.lastDelay)) }
    )
    // The cast is safe: this is the context in which the schedule was set up.
    this.ownership.fork(
      Effect.ignoreCause(Effect.setContext(stepped as Effect.Effect<unknown, unknown>, timing.context))
    )
  }

  /** Once a whole interval has passed the task is due whatever its record says, so it waits no longer for it. */
  private load(): Effect.Effect<Stored | undefined | "overdue"> {
    const surelyDue = Effect.gen({ self: this }, function* () {
      const endedAt = yield* Clock.currentTimeMillis
      // A store that works answers within this second, and the schedule is then not asked.
      yield* Effect.sleep(1000)
      const delay = yield* this.user.fixedInterval({ endedAt, succeeded: true })
      yield* Effect.sleep(Math.max(0, (delay ?? READ_WITHIN) - 1000))
      return "overdue" as const
    })
    return Effect.raceFirst(this.taskRecord.load(this.ownership), surelyDue)
  }

  /** The user's `initialDelay` is stored too, or replicas that restart often enough would never get to a run. */
  private firstEver(storedAt: number): Effect.Effect<unknown, unknown, unknown> {
    return Effect.gen({ self: this }, function* () {
      const { initialDelay } = this.user
      const delay = readInterval("initialDelay", typeof initialDelay === "number" ? initialDelay : yield* initialDelay)
      if (typeof delay !== "number") return yield* delay
      const now = yield* Clock.currentTimeMillis
      if (delay > 0 && now + delay < storedAt) this.taskRecord.save(makeRecord(now + delay, null), this.ownership)
      return Math.max(0, Math.min(delay, storedAt - now))
    })
  }

  private record(endedAt: number, exit: AnyExit, delay: number): void {
    // The loop, too, keeps the last good delay in place of a bad one.
    if (delay >= 0) this.lastDelay = delay
    this.recorded++
    const lastRun: LastRun = { endedAt, succeeded: exit._tag === "Success" }
    this.taskRecord.save(makeRecord(endedAt + this.lastDelay, lastRun), this.ownership)
  }
}
