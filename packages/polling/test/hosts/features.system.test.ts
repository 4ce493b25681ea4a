// Every everyday loop on every host: it works, or the host refuses it and says why.
import { assert, describe, it } from "@effect/vitest"
import { Effect, type Fiber, Layer, Option } from "effect"
import { KeyValueStore } from "effect/persistence"
import { TestClock } from "effect/testing"
import { setTimeout } from "node:timers/promises"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { PolledValue, PollingGroup, PollingPromise, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { finish, makeCluster } from "../cluster/memory.ts"
import { makeDatabase } from "../cluster/sqlite.ts"
import { asEffect, type Loop, loops, type Recording, recordOver, step } from "./features.ts"
import { defectOf, owned } from "../support/index.ts"
import { bundledWorker, pause } from "../support/workers.ts"

const WORKER = bundledWorker("worker", new URL("./", import.meta.url))

type Feature = keyof typeof loops
type Any<A = unknown> = Effect.Effect<A, unknown, unknown>

interface Started {
  readonly stop: Any
  /** Left out by a host that gives no handle on a single task. */
  readonly runAndWait?: Any
  readonly report?: Any<PollingRegistry.Report>
}

interface Host {
  /** Lets `millis` go by on the host's clock. */
  readonly pass: (millis: number) => Any
  readonly start: (loop: Loop, record: Recording, feature: Feature) => Any<Started>
  readonly refuses?: Partial<Record<Feature, RegExp>>
}

const name = "feed"
const shutdownOf = (loop: Loop) => (loop.flushes ? Shutdown.flushWithin("20 seconds") : Shutdown.wait)

/** A host that is made in a scope, on the TestClock. */
const scoped = (
  make: (task: Any, options: PollingTask.RunOptions, shutdown: Shutdown.Shutdown) => Any<PollingTask.PollingTask>
): Host => ({
  pass: TestClock.adjust,
  start: Effect.fnUntraced(function* (loop, record) {
    const { options, task } = asEffect(loop, record)
    const { close, task: handle } = yield* owned(make(task, options, shutdownOf(loop)))
    return { stop: close, runAndWait: PollingTask.runAndWait(handle) }
  })
})

const clustered = (makeRunners: Any<{ join: (app: never) => Any<{ leave: Any<Fiber.Fiber<unknown>> }> }>): Host => ({
  pass: TestClock.adjust,
  refuses: { flushWithin: /the cluster refuses Shutdown.flushWithin/ },
  start: Effect.fnUntraced(function* (loop, record) {
    const { options, task } = asEffect(loop, record)
    const app = ClusterPolling.layer(name, task, { ...options, shutdown: shutdownOf(loop) })
    const { leave } = yield* (yield* makeRunners).join(app as never)
    return { stop: Effect.flatMap(leave, finish) }
  })
})

const hosts: Record<string, Host> = {
  task: scoped((task, options, shutdown) => PollingTask.make(task, { ...options, name, shutdown })),
  group: scoped((task, options, shutdown) =>
    Effect.flatMap(PollingGroup.make({ name, shutdown, concurrency: 1 }), PollingGroup.add("key", task, options))
  ),
  value: scoped((task, options, shutdown) =>
    Effect.map(PolledValue.make(task, { ...options, name, shutdown, initial: 0 }), (value) => value.task)
  ),
  promise: {
    pass: pause,
    refuses: { Cursor: /an Effect, such as a Cursor or a source, goes to PollingTask/ },
    start: Effect.fnUntraced(function* (loop, record) {
      async function* pushes(signal: AbortSignal) {
        while (await setTimeout(5, true, { signal })) if (record.takePush()) yield
      }
      const run = async ({ scheduledAt }: PollingPromise.Checker) => step(loop, record, Date.now(), scheduledAt)
      const poller = PollingPromise.start(loop.cursor ? (asEffect(loop, record).task as never) : run, {
        name,
        schedule: loop.schedule,
        shutdown: shutdownOf(loop),
        maxAge: loop.maxAge,
        wakeOn: loop.wakeOn ? pushes : undefined,
        onFailure: () => {}
      })
      const stop = Effect.promise(poller.cancel)
      yield* Effect.addFinalizer(() => stop)
      return { stop, runAndWait: Effect.promise(poller.runAndWait), report: Effect.promise(PollingPromise.health) }
    })
  },
  thread: {
    pass: pause,
    start: Effect.fnUntraced(function* (loop, { buffer }, feature) {
      const options = { name, data: { buffer, feature }, shutdown: shutdownOf(loop) }
      const { close, task: thread } = yield* owned(PollingThread.make(WORKER, options))
      return { stop: close, runAndWait: PollingThread.runAndWait(thread) }
    })
  },
  "cluster on the user's Sharding": clustered(makeCluster()),
  "cluster on layerSql": clustered(makeDatabase())
}

interface Trial extends Started {
  readonly loop: Loop
  readonly record: Recording
  readonly until: (condition: Any<boolean>) => Any
  /** Waits for `count` runs, sees that no other follows, and gives them. */
  readonly runs: (count: number) => Any<ReturnType<Recording["runs"]>>
}

/** The wall clock counts whole milliseconds, and a timer may be one early. */
const assertGaps = (runs: ReadonlyArray<{ at: number }>, least: ReadonlyArray<number>) =>
  least.forEach((gap, index) => assert.isAtLeast(runs[index + 1]!.at - runs[index]!.at, gap - 2, `gap ${index + 1}`))

const cursorsOf = (runs: ReadonlyArray<{ cursor: number }>) => runs.map(({ cursor }) => cursor)

const checks: Record<Feature, (trial: Trial) => Generator<Any, void, never>> = {
  *drain({ runs }) {
    yield* runs(5)
  },
  *backoff({ runs }) {
    assertGaps(yield* runs(4), [100, 200, 200])
  },
  *selfUpdating({ runs }) {
    assertGaps(yield* runs(3), [0, 200])
  },
  *cron({ record, until }) {
    yield* until(Effect.sync(() => record.runs().length >= 2))
    const [first, second] = record.runs()
    for (const { at, scheduledAt } of [first!, second!]) assert(scheduledAt % 1000 === 0 && at >= scheduledAt)
    assert.isAbove(second!.scheduledAt, first!.scheduledAt)
  },
  *wakeOn({ record, runs }) {
    yield* runs(1)
    record.push()
    yield* runs(2)
  },
  *flushWithin({ record, runs, stop }) {
    yield* runs(1)
    yield* stop
    assert.lengthOf(record.runs(), 2)
  },
  *runAndWait({ runAndWait, runs }) {
    yield* runs(1)
    if (runAndWait !== undefined) return assert.deepStrictEqual(yield* runAndWait, { run: 2, cursor: 1 })
    // A result does not cross replicas, so the cluster has nothing that `runAndWait` could be called on.
    assert.notProperty(ClusterPolling, "runAndWait")
    assert.isTrue(Option.isNone(yield* PollingRegistry.get(name)))
  },
  *Cursor({ runs }) {
    assert.deepStrictEqual(cursorsOf(yield* runs(4)), [0, 1, 1, 2])
  },
  *maxAge({ report = PollingRegistry.report, until }) {
    yield* until(Effect.map(report, ({ healthy }) => !healthy))
    const { tasks } = yield* report
    assert.lengthOf(tasks, 1)
    assert.match(tasks[0]!.problem!, /maxAge of 300ms/)
  },
  *composed({ loop, record, runs, stop }) {
    assertGaps(yield* runs(4), [0, 100])
    record.push()
    yield* runs(5)
    yield* stop
    const cursors = loop.cursor ? [0, 1, 1, 2, 3, 4] : [0, 0, 0, 0, 0, 0]
    assert.deepStrictEqual(cursorsOf(record.runs()), cursors.slice(0, loop.flushes ? 6 : 5))
  }
}

for (const [hostName, { pass, refuses, start }] of Object.entries(hosts)) {
  describe(hostName, () => {
    for (const feature of Object.keys(loops) as Array<Feature>) {
      const refusal = refuses?.[feature]
      const trial = Effect.gen(function* () {
        const record = recordOver()
        if (refusal !== undefined) {
          assert.match((yield* defectOf(start(loops[feature], record, feature))).message, refusal)
          return assert.isEmpty(record.runs())
        }
        // The composed loop has all that the host takes.
        const loop = {
          ...loops[feature],
          ...(refuses?.Cursor && { cursor: false }),
          ...(refuses?.flushWithin && { flushes: false })
        }
        const until = Effect.fnUntraced(function* (condition: Any<boolean>) {
          for (let passed = 0; !(yield* condition); passed += 50) {
            assert.isBelow(passed, 20_000, `still waiting, after ${record.runs().length} runs`)
            yield* pass(50)
          }
        })
        const runs = Effect.fnUntraced(function* (count: number) {
          yield* Effect.andThen(until(Effect.sync(() => record.runs().length >= count)), pass(50))
          assert.lengthOf(record.runs(), count)
          return record.runs()
        })
        const started = yield* start(loop, record, feature)
        yield* Effect.gen(() => checks[feature]({ ...started, loop, record, runs, until }))
      })
      it.effect(`${refusal === undefined ? "runs" : "refuses"} ${feature}`, () =>
        Effect.provide(Effect.scoped(trial), Layer.merge(KeyValueStore.layerMemory, PollingRegistry.layer))
      )
    }
  })
}
