import { assert, describe } from "@effect/vitest"
import { Effect, Option, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingGroup, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, owned } from "../support/index.ts"
import { down, problems, test } from "../support/nights.ts"

describe("a key that is added again while its hung run goes on", () => {
  const limits = {
    "its timeout": [{}, 100],
    "its timeout and an interrupt": [{ shutdown: Shutdown.interrupt }, 100],
    "the deadline": [{ shutdown: Shutdown.waitWithin(100) }, undefined]
  } as const
  for (const [limit, [options, timeout]] of Object.entries(limits)) {
    for (const [named, groupName, taskName] of [
      ["group", "g"],
      ["task", undefined, "t"]
    ]) {
      test(`past ${limit} keeps a named ${named} stuck, with one line, until that run ends`, function* (logs) {
        const group = yield* PollingGroup.make({ name: groupName, ...options })
        const { starts, task } = counted((n) => Effect.uninterruptible(Effect.sleep(n === 1 ? 9000 : 0)))
        const add = PollingGroup.add(group, "a", task, { name: taskName, schedule: 99_999, timeout })
        yield* Effect.all([add, TestClock.adjust(50), add, TestClock.adjust(5000), add])
        assert.match((yield* problems).join("|"), /^[^|]*task that it replaces is still going[^|]* Stuck.$/)
        assert.lengthOf(logs, 1)
        yield* TestClock.adjust(5000)
        assert.deepStrictEqual([starts, yield* problems], [[0, 9000], [`${groupName ?? taskName}: well`]])
      })
    }
  }
})

test("a hung run that holds the only turn keeps its group stuck after its key is removed", function* () {
  const group = yield* PollingGroup.make({ name: "g", concurrency: 1 })
  yield* PollingGroup.add(group, "hung", Effect.uninterruptible(Effect.sleep(9000)), { schedule: 1, timeout: 100 })
  yield* PollingGroup.add(group, "other", Effect.void, { schedule: 99_999 })
  yield* Effect.andThen(TestClock.adjust(5000), PollingGroup.remove(group, "hung"))
  assert.match((yield* problems)[0]!, /hold every turn. Stuck.$/)
  yield* TestClock.adjust(5000)
  assert.deepStrictEqual(yield* problems, ["g: well"])
})

describe("a named task in an unnamed group that a fault has ended", () => {
  const faults = {
    "a failure": { task: down, schedule: Schedule.recurs(0) },
    "its schedule": { task: Effect.void, schedule: Cadence.until(1, () => JSON.parse("")) }
  }
  for (const [fault, entry] of Object.entries(faults)) {
    for (const end of ["remove", "reconcile", "close"]) {
      test(`by ${fault} is one entry however often it is reconciled, and none after ${end}`, function* () {
        const { close, task: group } = yield* owned(PollingGroup.make<string>())
        const follow = (keys: Array<string>) => PollingGroup.reconcile(group, keys, () => ({ ...entry, name: "t" }))
        yield* Effect.replicateEffect(Effect.andThen(follow(["a"]), TestClock.adjust(1)), 5)
        assert.lengthOf(yield* problems, 1)
        yield* end === "remove" ? PollingGroup.remove(group, "a") : end === "close" ? close : follow([])
        assert.isEmpty(yield* problems)
      })
    }
  }
})

test("a key that has given up leaves its group's report when its task is cancelled", function* () {
  const group = yield* PollingGroup.make({ name: "g" })
  const task = yield* PollingGroup.add(group, "a", down, { schedule: Cadence.giveUpOn(1, () => true) })
  yield* PollingTask.await(task)
  assert.match((yield* problems)[0]!, /gave up on a failure.$/)
  yield* PollingTask.cancel(task)
  assert.deepStrictEqual([yield* problems, yield* PollingGroup.get(group, "a")], [["g: well"], Option.none()])
})
