// Work that a deploy interrupts, or that waits in line when one comes.
import { Effect } from "effect"
import { assert } from "vitest"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Shutdown, TaskChecker } from "../../src/index.ts"
import { test, utc } from "../support/nights.ts"
import { HOUR, makeDatabase, MINUTE, range, SECOND, until } from "./sqlite.ts"

test("a night's job that returns when isRunning gives false is done again by the next replica", function* () {
  const db = yield* makeDatabase({})
  const attempts: Array<{ night: number; items: number }> = []
  const job = Effect.gen(function* () {
    const attempt = { night: yield* TaskChecker.scheduledAt, items: 0 }
    for (attempts.push(attempt); attempt.items < 100; attempt.items++) {
      if (!(yield* TaskChecker.isRunning)) return
      yield* Effect.sleep(SECOND)
    }
  })
  const app = ClusterPolling.layer("job", job, { schedule: utc("0 3 * * *") })
  const first = yield* db.join(app)
  yield* until(3 * HOUR + 20.5 * SECOND)
  yield* first.stop
  yield* db.join(app)
  yield* until(4 * HOUR)
  assert.deepStrictEqual(attempts, [
    { night: 3 * HOUR, items: 21 },
    { night: 3 * HOUR, items: 100 }
  ])
})

test("80 keys of a minute each all run under a concurrency of one, though a restart comes every half hour", function* () {
  const db = yield* makeDatabase({})
  const finished: Array<number> = []
  const task = (key: number) => Effect.map(Effect.sleep(MINUTE), () => finished.push(key))
  const options = { schedule: 10 * MINUTE, concurrency: 1, shutdown: Shutdown.interrupt }
  for (const deploy of range(8)) {
    const replica = yield* db.join(ClusterPolling.layerKeyed("job", range(80), task, options))
    yield* until((deploy + 1) * 30 * MINUTE)
    yield* replica.stop
  }
  // By their due time, every key has its first run before any has its second.
  assert.sameMembers(finished.slice(0, 80), range(80))
  assert.sameMembers(finished.slice(80, 160), range(80))
})

test("a key that joins a name that is paused as a whole is paused", function* () {
  const db = yield* makeDatabase({})
  const ran: Array<string> = []
  const app = (keys: Array<string>) =>
    ClusterPolling.layerKeyed("job", keys, (key) => Effect.sync(() => ran.push(key)), { schedule: 24 * HOUR })
  const first = yield* db.join(app(["old"]))
  yield* Effect.all([first.use(ClusterPolling.pause("job")), first.stop])
  const second = yield* db.join(app(["old", "new"]))
  yield* until(HOUR)
  assert.deepStrictEqual(ran, ["old"])
  yield* Effect.all([second.use(ClusterPolling.resume("job")), until(2 * HOUR)])
  assert.deepStrictEqual(ran, ["old", "new"])
})
