// Long use on the real clock must leave nothing behind. Exits 1 if the heap grows, or a timer, a fiber or an entry is left.
import { setImmediate } from "node:timers/promises"
import { getHeapSpaceStatistics } from "node:v8"
import { Effect, Fiber, Latch, Logger, PubSub, Schedule, type Scope, Stream, Supervisor } from "effect"
import { Cadence, PollingGroup, PollingRegistry, PollingTask, Shutdown, TaskChecker } from "effect-polling"

/** The heap is measured after each of these parts of a scenario. The first is the warm-up. */
const PARTS = 10

/** Over 90,000 cycles this is under 6 bytes each: less than one more entry in any list. */
const MOST_GROWTH = 512 * 1024

interface Scenario {
  readonly title: string
  readonly cycles: number
  readonly mostGrowth?: number
  /** Sets up, and gives the Effect that does the cycles from `from` up to `to`. */
  readonly start: Effect.Effect<(from: number, to: number) => Effect.Effect<void>, never, Scope.Scope>
}

const each =
  (cycle: (n: number) => Effect.Effect<unknown>) =>
  (from: number, to: number): Effect.Effect<void> =>
    Effect.gen(function* () {
      for (let n = from; n < to; n++) yield* cycle(n)
    })

const nth = <A>(choices: readonly [A, ...Array<A>], n: number): A => choices[n % choices.length] ?? choices[0]

/** The ways in which a run can take hold of something, or end. Their number shares no factor with the other lists'. */
const work = (n: number): Effect.Effect<unknown, string, Scope.Scope> =>
  nth<Effect.Effect<unknown, string, Scope.Scope>>(
    [
      Effect.void,
      Effect.fail("failed"),
      Effect.andThen(Effect.yieldNow, Effect.die("died")),
      Effect.addFinalizer(() => Effect.yieldNow),
      Effect.forkChild(Effect.sleep("1 hour"), { startImmediately: true }),
      TaskChecker.interruptOnStop(Effect.yieldNow),
      TaskChecker.TaskChecker.useSync(({ signal }) => signal.addEventListener("abort", () => n))
    ],
    n
  )

const runs: Scenario = {
  title: "runs of one task",
  cycles: 1_000_000,
  start: Effect.gen(function* () {
    const reached = Latch.makeUnsafe()
    let count = 0
    let target = Infinity
    const run = Effect.suspend(() => {
      if (++count === target) reached.openUnsafe()
      return work(count)
    })
    const task = yield* PollingTask.make(run, {
      schedule: Cadence.dynamic({ initial: 0, next: Effect.succeed(0) }),
      shutdown: Shutdown.wait,
      timeout: "1 hour",
      name: "soak"
    })
    // A reader that never takes a second result.
    yield* Effect.forkScoped(Stream.runForEach(PollingTask.results(task), () => Effect.never))
    return (_, to) =>
      Effect.gen(function* () {
        target = to
        reached.closeUnsafe()
        yield* PollingTask.resume(task)
        yield* reached.await
        yield* PollingTask.pause(task)
        yield* PollingTask.awaitIdle(task)
      })
  })
}

const makeAndCancel: Scenario = {
  title: "make-and-cancel cycles in one scope",
  cycles: 100_000,
  start: Effect.map(Effect.context<Scope.Scope>(), (context) => {
    const { interrupt, signal, trackWithin, wait, waitWithin } = Shutdown
    const cycle = Effect.fnUntraced(function* (n: number) {
      // A deadline of zero is missed by some of the runs.
      const shutdown = nth([signal, wait, interrupt, waitWithin("1 hour"), trackWithin("1 hour"), waitWithin(0)], n)
      const task = yield* PollingTask.make(work(n), { schedule: 3_600_000 + n, shutdown })
      yield* Effect.ignore(PollingTask.cancel(task))
      yield* PollingTask.await(task)
    })
    return each((n) => Effect.provideContext(cycle(n), context))
  })
}

const KEYS = 100

const replacements: Scenario = {
  title: "key replacements in one group",
  cycles: 100_000,
  start: Effect.map(
    PollingGroup.make({ shutdown: Shutdown.waitWithin("1 hour"), concurrency: 4, name: "soak" }),
    (group) =>
      each(
        Effect.fnUntraced(function* (n: number) {
          // A window of keys that moves on, so that the group must forget old keys as well as old tasks.
          const key = Math.floor(n / 2)
          if (n % 2 === 0) yield* Effect.orDie(PollingGroup.remove(group, `tenant-${key - KEYS}`))
          yield* PollingGroup.add(group, `tenant-${key}`, work(n + 1), { schedule: "1 hour" })
          const replacement = yield* PollingGroup.add(group, `tenant-${key}`, work(n), { schedule: "1 hour" })
          if (n % 5 === 0) yield* PollingTask.awaitIdle(replacement)
        })
      )
  )
}

/** One name for all: a metric series stays in Effect's own registry for each name that was ever used. */
const named: Scenario = {
  title: "named tasks and groups, with wakeOn, cron and a last run",
  cycles: 100_000,
  // V8 sizes a WeakMap's table for the entries that come between two full collections. So those that are keyed by a
  // task or a scope may double once after the warm-up, by some 400 KiB in all. This is still under 12 bytes a cycle.
  mostGrowth: 2 * MOST_GROWTH,
  start: Effect.gen(function* () {
    const context = yield* Effect.context<Scope.Scope>()
    const pushes = yield* PubSub.sliding<void>(1)
    const broken = Schedule.fromStep(Effect.succeed(() => Effect.die("broken")))
    const options = (n: number) => ({
      name: "soak",
      maxAge: 3_600_000,
      schedule: nth<Cadence.Input<unknown>>(
        [Cadence.cron("0 3 1 1 *"), Cadence.backoff("1 hour", { initial: "1 hour", max: "1 day" }), "1 hour"],
        n
      ),
      wakeOn: nth<Stream.Stream<unknown, string>>([Stream.fromPubSub(pushes), Stream.fail("down")], Math.floor(n / 5))
    })
    const shutdown = Shutdown.flushWithin("1 hour")
    const use = Effect.fnUntraced(function* (task: PollingTask.PollingTask<unknown, string>) {
      yield* PubSub.publish(pushes, undefined)
      yield* Effect.exit(PollingTask.runAndWait(task))
      if ((yield* PollingRegistry.report).tasks.length !== 1) yield* Effect.die("one entry should be listed")
    })
    // The ways in which an entry leaves: a cancel, the end of a schedule, and a close of a task, a group or a fault.
    const cycle = Effect.fnUntraced(function* (n: number) {
      const make = PollingTask.make(work(n), { ...options(n), shutdown })
      switch (n % 5) {
        case 0:
          return yield* Effect.flatMap(Effect.tap(make, use), (task) => Effect.orDie(PollingTask.cancel(task)))
        case 1:
          return yield* Effect.flatMap(
            PollingTask.make(work(n), { ...options(n), schedule: Schedule.recurs(0) }),
            // One that has ended on a failure stays in the report until it is cancelled.
            (task) => Effect.andThen(PollingTask.await(task), Effect.orDie(PollingTask.cancel(task)))
          )
        case 2:
          return yield* Effect.scoped(Effect.flatMap(make, use))
        case 3:
          return yield* PollingGroup.make({ name: "soak", shutdown }).pipe(
            Effect.flatMap((group) => PollingGroup.add(group, `tenant-${n}`, work(n), options(n))),
            Effect.flatMap(use),
            Effect.scoped
          )
        default:
          return yield* Effect.scoped(
            Effect.flatMap(PollingTask.make(work(n), { ...options(n), schedule: broken }), PollingTask.await)
          )
      }
    })
    return each((n) => Effect.provideContext(cycle(n), context))
  })
}

/** A copy takes some 200 KiB. So three members that held on to the runs that added them would pass the limit. */
const RESULT = Array.from({ length: 25_000 }, (_, n) => n)

const supervised: Scenario = {
  title: "runs of a supervisor that adds and replaces members",
  cycles: 20_000,
  start: Effect.gen(function* () {
    const added = yield* PollingGroup.make<number>({ shutdown: Shutdown.waitWithin("1 hour") })
    const edited = yield* PollingGroup.make<number>({ shutdown: Shutdown.waitWithin("1 hour"), name: "soak" })
    const scheduleOf = (n: number) => nth<Cadence.Input<unknown>>(["1 hour", Cadence.cron("0 3 1 1 *"), "1 day"], n)
    const entry = ({ version }: { version: number }) => ({
      task: work(version),
      schedule: version % 11 === 0 ? -1 : scheduleOf(version)
    })
    const rows = Array.from({ length: KEYS }, (_, id) => ({ id, version: id }))
    let n = 0
    const supervise = Effect.gen(function* () {
      n++
      // Now and then a key is used that is never replaced, so that members of many different runs are alive at the end.
      yield* PollingGroup.add(added, n % 500 === 0 ? -n : n % KEYS, work(n), { schedule: scheduleOf(n) })
      // One row is edited, or spoilt. Every third goes, and another takes its place.
      rows[n % KEYS] = { id: n % 3 === 0 ? KEYS + n : (rows[n % KEYS]?.id ?? n), version: n }
      yield* Effect.orDie(PollingGroup.reconcileBy(edited, rows, (row) => row.id, entry))
      return RESULT.slice()
    })
    const options = { schedule: "1 hour", initialDelay: "1 hour", name: "soak supervisor" } as const
    const supervisor = yield* PollingTask.make(supervise, options)
    return each(() => PollingTask.runAndWait(supervisor))
  })
}

const abandonedWaits: Scenario = {
  title: "waits that give up on a run that never ends",
  cycles: 100_000,
  start: Effect.map(PollingTask.make(Effect.never, { schedule: "1 hour", shutdown: Shutdown.interrupt }), (task) =>
    each((n) => {
      const wait = nth([PollingTask.runAndWait, PollingTask.awaitIdle, PollingTask.join], n)
      return Effect.flatMap(Effect.forkChild(wait(task), { startImmediately: true }), Fiber.interrupt)
    })
  )
}

const { gc } = globalThis
if (gc === undefined) {
  console.error("The soak measures the heap after a collection. Run it with `npm run soak`, or `node --expose-gc`.")
  process.exit(2)
}

const heap = async (): Promise<number> => {
  for (let round = 0; round < 3; round++) {
    await setImmediate()
    gc()
  }
  // Compiled code is left out: the optimiser goes on adding to it long after the warm-up.
  const data = getHeapSpaceStatistics().filter((space) => !/code|trusted/.test(space.space_name))
  return data.reduce((sum, space) => sum + space.space_used_size, 0)
}

const kib = (bytes: number): string => `${Math.round(bytes / 1024).toLocaleString("en")} KiB`

const soak = async ({ cycles, mostGrowth = MOST_GROWTH, start, title }: Scenario): Promise<boolean> => {
  let fibers = 0
  const supervisor: Supervisor.Supervisor = {
    onStart: () => fibers++,
    onEnd: () => fibers--,
    onBlock: () => {},
    onUnblock: () => {}
  }
  const began = performance.now()
  // The heap is measured while the scope is open: closing it would free whatever had piled up in it.
  const heaps = await Effect.gen(function* () {
    const advance = yield* start
    const sizes: Array<number> = []
    for (let part = 0; part < PARTS; part++) {
      yield* advance((cycles * part) / PARTS, (cycles * (part + 1)) / PARTS)
      sizes.push(yield* Effect.promise(heap))
    }
    return sizes
  }).pipe(
    Effect.scoped,
    Effect.provideService(Supervisor.Supervisor, supervisor),
    Effect.provide(Logger.layer([])),
    Effect.runPromise
  )
  await setImmediate()

  const [warm = NaN] = heaps
  // From the lowest point so far, since the engine may drop megabytes of its own on the way, which would hide a leak.
  const growth = Math.max(...heaps.map((size, part) => size - Math.min(...heaps.slice(0, part + 1))))
  const timers = process.getActiveResourcesInfo().filter((kind) => kind === "Timeout").length
  const entries = Effect.runSync(PollingRegistry.report).tasks.length
  const passed = growth <= mostGrowth && timers === 0 && fibers === 0 && entries === 0
  const seconds = ((performance.now() - began) / 1000).toFixed(0)
  console.log(`${passed ? "ok  " : "FAIL"} ${cycles.toLocaleString("en")} ${title}, in ${seconds} s`)
  console.log(`     heap ${kib(warm)} after the warm-up, then at most ${kib(growth)} more (limit ${kib(mostGrowth)})`)
  console.log(`     left after the close: ${timers} timers, ${fibers} fibers, ${entries} entries in the registry`)
  return passed
}

let failed = false
for (const scenario of [runs, makeAndCancel, replacements, named, supervised, abandonedWaits])
  failed = !(await soak(scenario)) || failed
// A timer that was left would keep the process alive.
process.exit(failed ? 1 : 0)
