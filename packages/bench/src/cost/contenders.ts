// The same job, written as each library's own documentation would write it.
import { Effect, Exit, Fiber, Schedule, Scope } from "effect"
import { Cadence, PolledValue, PollingGroup, PollingPromise, PollingTask } from "effect-polling"

export interface Contender {
  /** Starts the tasks numbered `from` up to `to`. Each makes a run with its number, then pauses for the interval. */
  start(from: number, to: number): unknown
  stopOne(index: number): unknown
  stopAll(): unknown
}

export interface Job {
  readonly interval: number
  /** Whether a run awaits the promise of `request`. Otherwise it calls `work`. */
  readonly awaits: boolean
  readonly work: (index: number) => void
  readonly request: (index: number) => Promise<void>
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

const effectOf = ({ awaits, request, work }: Job, index: number): Effect.Effect<void> =>
  awaits ? Effect.promise(() => request(index)) : Effect.sync(() => work(index))

// What a service adds to a task. No run fails or times out, so these measure the cost of being ready to.
const TIMEOUT = 10_000
const RETRIES = Schedule.min([Schedule.exponential("1 second"), Schedule.spaced("1 minute")])

const idiom = (job: Job, guard: (task: Effect.Effect<void>) => Effect.Effect<void>): Contender =>
  scoped(
    Scope.makeUnsafe(),
    (index) => Effect.forkScoped(Effect.repeat(guard(effectOf(job, index)), Schedule.spaced(job.interval))),
    Fiber.interrupt
  )

const guardedTasks = (job: Job, name?: string): Contender =>
  scoped(
    Scope.makeUnsafe(),
    (index) =>
      PollingTask.make(effectOf(job, index), {
        schedule: Cadence.backoff(job.interval, RETRIES),
        timeout: TIMEOUT,
        name
      }),
    PollingTask.cancel
  )

export const contenders = {
  setTimeout: ({ awaits, interval, request, work }: Job): Contender =>
    plain((index) => {
      const again = (): unknown => timer.refresh()
      const tick = awaits ? () => request(index).then(again) : () => (work(index), again())
      const timer = setTimeout(tick, interval)
      void tick()
      return timer
    }, clearTimeout),

  // No library: the least that a task can cost if it is a fiber that sleeps and wakes.
  "bare fiber": (job: Job): Contender => {
    let batch: Array<() => void> = []
    let batchAt = NaN
    const sleep = (wake: () => void): void => {
      if (batchAt !== Date.now()) {
        const sleepers: Array<() => void> = (batch = [])
        batchAt = Date.now()
        setTimeout(() => sleepers.forEach((sleeper) => sleeper()), job.interval).unref()
      }
      batch.push(wake)
    }
    return plain(
      (index) => {
        const loop: Effect.Effect<never> = Effect.callback((resume) => {
          const wake = resume.bind(undefined, loop)
          if (job.awaits) return void job.request(index).then(() => sleep(wake))
          job.work(index)
          sleep(wake)
        })
        return Effect.runFork(loop)
      },
      (fiber) => fiber.interruptUnsafe()
    )
  },

  "toad-scheduler": async ({ awaits, interval, request, work }: Job): Promise<Contender> => {
    const { AsyncTask, SimpleIntervalJob, Task, ToadScheduler } = await import("toad-scheduler")
    const scheduler = new ToadScheduler()
    const every = { milliseconds: interval, runImmediately: true }
    return plain(
      (index) => {
        const task = awaits ? new AsyncTask("task", () => request(index)) : new Task("task", () => work(index))
        const job = new SimpleIntervalJob(every, task, { preventOverrun: true })
        scheduler.addSimpleIntervalJob(job)
        return job
      },
      (job) => job.stop()
    )
  },

  "set-interval-async": async ({ awaits, interval, request, work }: Job): Promise<Contender> => {
    const { clearIntervalAsync, setIntervalAsync } = await import("set-interval-async/fixed")
    const call = awaits ? request : work
    return plain((index) => {
      void call(index)
      return setIntervalAsync(() => call(index), interval)
    }, clearIntervalAsync)
  },

  // It takes only a function that gives a promise.
  "@lumino/polling": async ({ interval, request }: Job): Promise<Contender> => {
    const { Poll } = await import("@lumino/polling")
    return plain(
      (index) => new Poll({ factory: () => request(index), frequency: { interval, backoff: false }, standby: "never" }),
      (poll) => poll.dispose()
    )
  },

  "Effect idiom": (job: Job): Contender => idiom(job, Effect.uninterruptible),

  "full idiom": (job: Job): Contender =>
    idiom(job, (task) =>
      task.pipe(
        Effect.timeout(TIMEOUT),
        Effect.uninterruptible,
        Effect.retry(RETRIES),
        Effect.catchCause(Effect.logError)
      )
    ),

  PollingTask: (job: Job): Contender =>
    scoped(
      Scope.makeUnsafe(),
      (index) => PollingTask.make(effectOf(job, index), { schedule: job.interval }),
      PollingTask.cancel
    ),

  "PollingTask, guarded": (job: Job): Contender => guardedTasks(job),

  "PollingTask, named": (job: Job): Contender => guardedTasks(job, "bench"),

  PollingGroup: (job: Job): Contender => {
    const scope = Scope.makeUnsafe()
    const group = Effect.runSync(Scope.provide(PollingGroup.make<number>(), scope))
    return scoped(
      scope,
      (index) => PollingGroup.add(group, index, effectOf(job, index), { schedule: job.interval }),
      (_, index) => PollingGroup.remove(group, index)
    )
  },

  PolledValue: (job: Job): Contender =>
    scoped(
      Scope.makeUnsafe(),
      (index) => PolledValue.make(effectOf(job, index), { schedule: job.interval }),
      (value) => PollingTask.cancel(value.task)
    ),

  PollingPromise: ({ awaits, interval, request, work }: Job): Contender => {
    const call = awaits ? request : work
    return plain(
      (index) => PollingPromise.start(() => call(index), { schedule: interval }),
      (poller) => poller.cancel()
    )
  }
} satisfies Record<string, (job: Job) => Contender | Promise<Contender>>

export type Name = keyof typeof contenders

export const isName = (name: string): name is Name => Object.hasOwn(contenders, name)
