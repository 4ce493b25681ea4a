// The same job, written as each library's own documentation would write it.
import { Effect, Exit, Fiber, Schedule, Scope } from "effect"
import { PollingGroup, PollingTask } from "effect-polling"

export interface Contender {
  /** Starts the tasks numbered `from` up to `to`. Each calls `work` with its number, then pauses for the interval. */
  start(from: number, to: number): unknown
  stopOne(index: number): unknown
  stopAll(): unknown
}

export interface Job {
  readonly interval: number
  readonly work: (index: number) => void
}

/** A promise only if the Effect does not end at once, so that no contender pays for one that it does not need. */
const run = (effect: Effect.Effect<unknown, unknown>): Promise<unknown> | undefined => {
  const fiber = Effect.runFork(effect)
  return fiber.pollUnsafe()?._tag === "Success" ? undefined : Effect.runPromise(Fiber.join(fiber))
}

const plain = <H>(start: (index: number) => H, stop: (handle: H) => unknown): Contender => {
  const handles: Array<H | undefined> = []
  const stopOne = (index: number): unknown => {
    const handle = handles[index]
    handles[index] = undefined
    return handle === undefined ? undefined : stop(handle)
  }
  return {
    start: (from, to) => {
      for (let index = from; index < to; index++) handles[index] = start(index)
    },
    stopOne,
    stopAll: () => Promise.all(handles.map((_, index) => stopOne(index)).filter((stop) => stop instanceof Promise))
  }
}

const scoped = <H>(
  scope: Scope.Closeable,
  start: (index: number) => Effect.Effect<H, never, Scope.Scope>,
  stop: (handle: H, index: number) => Effect.Effect<unknown, unknown>
): Contender => {
  const handles: Array<H> = []
  return {
    start: (from, to) =>
      run(
        Effect.gen(function* () {
          for (let index = from; index < to; index++) handles[index] = yield* start(index)
        }).pipe(Scope.provide(scope))
      ),
    // The cast is safe: only started tasks are stopped.
    stopOne: (index) => run(stop(handles[index] as H, index)),
    stopAll: () => run(Scope.close(scope, Exit.void))
  }
}

const taskOf = ({ work }: Job, index: number): Effect.Effect<void> => Effect.sync(() => work(index))

const tasks = (job: Job, name?: string): Contender =>
  scoped(
    Scope.makeUnsafe(),
    (index) => PollingTask.make(taskOf(job, index), { schedule: job.interval, name }),
    PollingTask.cancel
  )

export const contenders = {
  setTimeout: ({ interval, work }: Job): Contender =>
    plain((index) => {
      const timer = setTimeout(() => {
        work(index)
        timer.refresh()
      }, interval)
      work(index)
      return timer
    }, clearTimeout),

  // No library: the least that a task can cost if it is a fiber that sleeps and wakes.
  "bare fiber": ({ interval, work }: Job): Contender => {
    let batch: Array<() => void> = []
    let batchAt = NaN
    return plain(
      (index) => {
        const loop: Effect.Effect<never> = Effect.callback((resume) => {
          work(index)
          if (batchAt !== Date.now()) {
            const sleepers: Array<() => void> = (batch = [])
            batchAt = Date.now()
            setTimeout(() => sleepers.forEach((wake) => wake()), interval).unref()
          }
          batch.push(resume.bind(undefined, loop))
        })
        return Effect.runFork(loop)
      },
      (fiber) => fiber.interruptUnsafe()
    )
  },

  "toad-scheduler": async ({ interval, work }: Job): Promise<Contender> => {
    const { SimpleIntervalJob, Task, ToadScheduler } = await import("toad-scheduler")
    const scheduler = new ToadScheduler()
    const every = { milliseconds: interval, runImmediately: true }
    return plain(
      (index) => {
        const job = new SimpleIntervalJob(every, new Task("task", () => work(index)), { preventOverrun: true })
        scheduler.addSimpleIntervalJob(job)
        return job
      },
      (job) => job.stop()
    )
  },

  "set-interval-async": async ({ interval, work }: Job): Promise<Contender> => {
    const { clearIntervalAsync, setIntervalAsync } = await import("set-interval-async/fixed")
    return plain((index) => {
      work(index)
      return setIntervalAsync(() => work(index), interval)
    }, clearIntervalAsync)
  },

  "@lumino/polling": async ({ interval, work }: Job): Promise<Contender> => {
    const { Poll } = await import("@lumino/polling")
    return plain(
      (index) =>
        new Poll({ factory: async () => work(index), frequency: { interval, backoff: false }, standby: "never" }),
      (poll) => poll.dispose()
    )
  },

  "Effect idiom": (job: Job): Contender =>
    scoped(
      Scope.makeUnsafe(),
      (index) =>
        Effect.forkScoped(Effect.repeat(Effect.uninterruptible(taskOf(job, index)), Schedule.spaced(job.interval))),
      Fiber.interrupt
    ),

  PollingTask: (job: Job): Contender => tasks(job),

  PollingGroup: (job: Job): Contender => {
    const scope = Scope.makeUnsafe()
    const group = Effect.runSync(Scope.provide(PollingGroup.make<number>(), scope))
    return scoped(
      scope,
      (index) => PollingGroup.add(group, index, taskOf(job, index), { schedule: job.interval }),
      (_, index) => PollingGroup.remove(group, index)
    )
  },

  "PollingTask, named": (job: Job): Contender => tasks(job, "bench")
} satisfies Record<string, (job: Job) => Contender | Promise<Contender>>

export type Name = keyof typeof contenders
