import { assert, describe } from "@effect/vitest"
import { Effect, Exit, Fiber, Option, Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingGroup, PollingRegistry, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { defectOf } from "../support/index.ts"
import { down, HOUR, MIDNIGHT, MINUTE, nights, notices, problems, test, utc } from "../support/nights.ts"

interface Row {
  readonly id: number
  readonly url: string
  readonly every: Cadence.Input
}

const row = (url: string, every: Cadence.Input = HOUR, id = 1): Row => ({ id, url, every })

const feeds = Effect.fnUntraced(function* (body?: Parameters<typeof nights>[0], options: PollingGroup.Options = {}) {
  const clock = yield* nights(body)
  const urls: Array<string> = []
  const group = yield* clock.provide(PollingGroup.make<number>({ name: "feeds", ...options }))
  const entry = ({ every, url }: Row) => {
    if (url === "throws") throw new Error("no such kind")
    return PollingGroup.entry(
      Effect.suspend(() => (urls.push(url), clock.run)),
      { schedule: every }
    )
  }
  const follow = (...rows: Array<Row>) => clock.provide(PollingGroup.reconcileBy(group, rows, ({ id }) => id, entry))
  const task = Effect.map(PollingGroup.get(group, 1), Option.getOrThrow)
  return { ...clock, follow, group, task, urls, details: PollingRegistry.inspect("feeds", 1) }
})

test("an equal row is left alone, a new one starts, and one that is gone stops", function* () {
  const { follow, group, task, urls } = yield* feeds()
  yield* follow(row("a"), row("b", HOUR, 2))
  const first = yield* task
  yield* follow(row("a"), row("c", HOUR, 3))
  assert.strictEqual(yield* task, first)
  assert.deepStrictEqual(
    [urls, yield* PollingGroup.keys(group)],
    [
      ["a", "b", "c"],
      [1, 3]
    ]
  )
})

describe("an edit", () => {
  test("takes hold without a run, and the new interval counts from the last one", function* () {
    const { follow, seen, until, urls } = yield* feeds()
    yield* Effect.all([
      follow(row("a")),
      until(0.25),
      follow(row("b")),
      until(1.25),
      follow(row("c", 30 * MINUTE)),
      until(2)
    ])
    assert.deepStrictEqual(
      [seen(), urls],
      [
        ["00:00", "01:00", "01:30", "02:00"],
        ["a", "b", "c", "c"]
      ]
    )
  })

  test("makes no last run under flushWithin, which the new task still makes at the stop", function* () {
    const { follow, urls } = yield* feeds(undefined, { shutdown: Shutdown.flushWithin(1000) })
    yield* Effect.all([follow(row("a")), follow(row("b")), follow()])
    assert.deepStrictEqual(urls, ["a", "b"])
  })

  test("leaves a match's retry to the new task's last run, also if that task is replaced first", function* (logs) {
    const body = (run: number) => (run === 1 ? Effect.delay(down, 10 * MINUTE) : Effect.void)
    const { follow, group, provide, seen, until } = yield* feeds(body, { shutdown: Shutdown.flushWithin(HOUR) })
    const retried = Cadence.backoff(utc("@hourly"), { initial: MINUTE, max: MINUTE })
    yield* Effect.all([follow(row("a", retried)), until(1), follow(row("b", retried))])
    yield* provide(PollingGroup.add(group, 1, Effect.void, { schedule: HOUR }))
    yield* until(1.5)
    assert.deepStrictEqual([seen(), notices(logs)], [["01:00", "01:10 for 01:00"], []])
  })

  test("keeps the key's place in line only if it leaves the key overdue", function* () {
    const body = (run: number) => (run === 2 ? Effect.sleep(2 * HOUR) : Effect.void)
    const { follow, until, urls } = yield* feeds(body, { concurrency: 1 })
    const others = [row("holder", 9 * HOUR, 2), row("waiting", 9 * HOUR, 3)]
    yield* Effect.all([follow(row("a", 10 * MINUTE), others[0]), until(0.25), follow(row("a", 10 * MINUTE), ...others)])
    yield* Effect.all([until(0.5), follow(row("b", HOUR), ...others), until(2)])
    assert.deepStrictEqual(urls, ["a", "holder", "waiting", "b"])
  })

  test("to one cron and then another leaves a key waiting out an endless initialDelay", function* (logs) {
    const { follow, group, provide, run, seen, until } = yield* feeds()
    yield* provide(PollingGroup.add(group, 1, run, { schedule: HOUR, initialDelay: Infinity }))
    yield* Effect.all([follow(row("a", utc("@hourly"))), until(3.5), follow(row("b", utc("@daily"))), until(4)])
    assert.deepStrictEqual([seen(), notices(logs)], [[], []])
  })

  test("during a rerun, and a reschedule after it, leave no computing of an interval behind", function* () {
    const body = (run: number) => Effect.sleep(run === 2 ? HOUR : 0)
    const { follow, task, until } = yield* feeds(body, { shutdown: Shutdown.wait })
    let computing = 0
    const count = (by: number) => Effect.sync(() => void (computing += by))
    const next = Effect.acquireUseRelease(
      count(1),
      () => Effect.never,
      () => count(-1)
    )
    yield* Effect.all([follow(row("a")), until(0.25), PollingRegistry.runFor("feeds", 0, 1), follow(row("b"))])
    yield* PollingTask.reschedule(yield* task, Cadence.dynamic({ initial: HOUR, next }))
    yield* Effect.all([until(1.5), follow(), until(2)])
    assert.strictEqual(computing, 0)
  })

  test("and a removal during a rerun do not log as lost the rerun that then finishes", function* (logs) {
    const body = (run: number) => Effect.sleep(run === 2 ? HOUR : 0)
    const { follow, runs, until } = yield* feeds(body, { shutdown: Shutdown.signal })
    yield* Effect.all([follow(row("a")), until(0.25), PollingRegistry.runFor("feeds", 0, 1), follow(row("b"))])
    yield* Effect.all([follow(), until(2)])
    assert.deepStrictEqual([runs.length, notices(logs).filter((line) => line.startsWith("Warn"))], [2, []])
  })

  test("is seen in a row that was changed in place", function* () {
    const { follow, until, urls } = yield* feeds()
    const mutable = { ...row("a") }
    yield* follow(mutable)
    mutable.url = "b"
    yield* Effect.andThen(follow(mutable), until(1))
    assert.deepStrictEqual(urls, ["a", "b"])
  })

  test("keeps the counts, the pause and the history, and the group's totals", function* () {
    const { details, follow, task, until } = yield* feeds((run) => (run === 2 ? down : Effect.void))
    yield* Effect.all([follow(row("a")), until(1), Effect.flatMap(task, PollingTask.pause)])
    const before = yield* details
    yield* Effect.all([follow(row("b")), follow(row("c")), until(5)])
    assert.deepStrictEqual(yield* details, before)
    assert.deepInclude(before, { runs: 2, failures: 1, consecutiveFailures: 1, paused: true })
    assert.deepInclude((yield* PollingRegistry.report).tasks[0], { runs: 2, failures: 1, size: 1 })
  })

  test("keeps what each kind of cadence had worked out", function* () {
    const cases = [
      [Cadence.selfUpdating({ initial: MINUTE }), () => Effect.succeed(HOUR), ["00:00", "01:00"]],
      [Cadence.fixedRate(HOUR), () => Effect.sleep(MINUTE), ["00:00", "01:00"]],
      [Cadence.backoff(1, { initial: 5 * MINUTE, max: HOUR }), () => down, ["00:00", "00:05", "00:15", "00:35"]]
    ] as const
    for (const [every, body, expected] of cases) {
      const { follow, seen, until } = yield* feeds(body)
      yield* Effect.all([
        follow(row("a", every as never)),
        until(0.4),
        follow(row("b", every as never)),
        until(1.1),
        follow()
      ])
      assert.deepStrictEqual(seen(), [...expected])
    }
  })

  test("to a cron waits for its next match", function* () {
    const { follow, seen, until } = yield* feeds()
    yield* Effect.all([follow(row("a", utc("0 3 * * *"))), until(15), follow(row("a", utc("0 4 * * *"))), until(29)])
    assert.deepStrictEqual(seen(), ["03:00", "+1 04:00"])
  })

  test("during a run, and a second one, neither overlap it nor lose its count or a request", function* () {
    const { details, follow, seen, task, until, urls } = yield* feeds(() => Effect.sleep(30 * MINUTE))
    yield* Effect.all([follow(row("a")), until(0.1), follow(row("b")), Effect.flatMap(task, PollingTask.runNow)])
    yield* Effect.all([follow(row("c")), until(2)])
    assert.deepStrictEqual(
      [seen(), urls],
      [
        ["00:00", "00:30", "02:00"],
        ["a", "c", "c"]
      ]
    )
    assert.deepStrictEqual([(yield* details).runs, (yield* PollingRegistry.report).tasks[0]!.runs], [2, 2])
  })

  const steps = Effect.gen(function* () {
    for (let step = 0; step < 6 && (yield* TaskChecker.isRunning); step++) yield* Effect.sleep(10 * MINUTE)
  })
  const ends = { "is interrupted": [Effect.sleep(HOUR), Shutdown.interrupt], "ends early": [steps, undefined] } as const
  for (const [end, [run, shutdown]] of Object.entries(ends)) {
    test(`has a run that ${end} made again for the same time, if it was for a match or was asked for`, function* (logs) {
      const every = utc("0 3 * * *")
      const { follow, seen, until } = yield* feeds(() => run, { shutdown })
      const edit = (hours: number) =>
        Effect.all([until(hours - 0.01), follow(row(`${hours}`, every)), until(hours + 2)])
      yield* Effect.all([follow(row("a", every)), edit(3.5), PollingRegistry.runFor("feeds", MIDNIGHT), edit(6)])
      yield* Effect.all([PollingRegistry.runNow("feeds"), edit(8.5)])
      assert.deepStrictEqual(
        seen().map((line) => line.replace(/^\S+ ?/, "")),
        ["", "for 03:00", "for 00:00", "for 00:00", "", "for 08:00"]
      )
      assert.isEmpty(logs.filter(({ level }) => level !== "Info"))
    })

    test(`has any other run that ${end} made again too`, function* (logs) {
      const { follow, seen, until } = yield* feeds(() => run, { shutdown })
      yield* Effect.all([follow(row("a", 9 * HOUR)), until(0.49), follow(row("b", 9 * HOUR)), until(5)])
      assert.match(`${seen()} ${notices(logs)}`, /^00:00,00:\S+ for 00:00 $/)
    })
  }

  test("keeps a retry, and causes none, whatever a run that runFor asked for has given", function* () {
    const every = Cadence.backoff(utc("0 3 * * *"), { initial: HOUR, max: HOUR })
    const { follow, seen, until } = yield* feeds((run) => (run === 1 || run === 4 ? down : Effect.void))
    const again = (url: string) =>
      Effect.all([PollingRegistry.runFor("feeds", MIDNIGHT), TestClock.adjust(1), follow(row(url, every))])
    yield* Effect.all([follow(row("a", every)), until(3.5), again("b"), until(5), again("c"), until(9)])
    assert.deepStrictEqual(seen(), ["03:00", "03:30 for 00:00", "04:00 for 03:00", "05:00 for 00:00"])
  })

  test("passes a waiting runFor on to an entry that has no name", function* () {
    const { provide, run, seen, until } = yield* nights(() => Effect.sleep(HOUR))
    const group = yield* provide(PollingGroup.make<number>())
    const entry = (name: string) => ({ task: run, schedule: 9 * HOUR, name: name || undefined })
    const follow = (name: string) => provide(PollingGroup.reconcileBy(group, [name], () => 1, entry))
    yield* Effect.all([follow("job"), PollingRegistry.runFor("job", MIDNIGHT - HOUR), follow(""), until(3)])
    assert.deepStrictEqual(seen(), ["00:00", "01:00 for -1 23:00"])
  })

  test("logs a run of runFor that it has cut short, if the scope begins to close before that is made again", function* (logs) {
    const run = Effect.onInterrupt(Effect.sleep(HOUR), () => Effect.sleep(MINUTE))
    const { provide, until } = yield* nights()
    const scope = yield* Scope.make()
    const made = PollingGroup.make<number>({ name: "feeds", shutdown: Shutdown.interrupt })
    const group = yield* provide(Scope.provide(made, scope))
    yield* Scope.addFinalizer(scope, Effect.sleep(HOUR))
    const edit = (version: number) =>
      provide(
        PollingGroup.reconcileBy(
          group,
          [version],
          () => 1,
          () => ({ task: run, schedule: 9 * HOUR })
        )
      )
    yield* Effect.all([edit(1), until(2), PollingRegistry.runFor("feeds", MIDNIGHT), edit(2)])
    yield* Effect.all([Effect.forkChild(Scope.close(scope, Exit.void), { startImmediately: true }), until(4)])
    assert.match(notices(logs).join("|"), /Warn Polling stops without the run for/)
  })

  test("causes no run for a runNow that came after the key had given up", function* () {
    const every = Cadence.giveUpOn(HOUR, () => true)
    const { follow, seen, until } = yield* feeds((run) => (run === 1 ? down : Effect.void))
    yield* Effect.all([follow(row("a", every)), until(0.25), PollingRegistry.runNow("feeds", 1), until(0.5)])
    yield* Effect.all([follow(row("b", every)), until(1)])
    assert.deepStrictEqual(seen(), ["00:00", "01:00"])
  })

  test("gives the new task's results no run of the old one", function* () {
    const { follow, task, until } = yield* feeds((run) => Effect.as(Effect.sleep(10 * MINUTE), run))
    yield* Effect.all([follow(row("a")), follow(row("b"))])
    const first = yield* Effect.forkChild(Stream.runHead(PollingTask.results(yield* task)), { startImmediately: true })
    yield* until(2)
    assert.deepStrictEqual(yield* Fiber.join(first), Option.some(Exit.succeed(2)))
  })

  test("brings back a key that has given up, which an equal row does not", function* () {
    const every = Cadence.giveUpOn(HOUR, () => true)
    const { details, follow, seen, until } = yield* feeds((run) => (run === 1 ? down : Effect.void))
    yield* Effect.all([follow(row("a", every)), until(0.25), follow(row("a", every))])
    assert.match((yield* problems)[0]!, /gave up/)
    yield* Effect.all([follow(row("b", every)), until(1)])
    assert.deepStrictEqual([seen(), (yield* details).runs, yield* problems], [["00:00", "01:00"], 2, ["feeds: well"]])
  })
})

describe("a cron that an edit has brought back", () => {
  const broken = Cadence.drain(utc("@hourly"), () => assert.fail("broken"))
  const givesUp = Cadence.giveUpOn(utc("@hourly"), () => true)

  test("counts the matches that it misses", function* () {
    const { details, follow, until } = yield* feeds((run) => Effect.sleep(run === 2 ? 2.5 * HOUR : 0))
    yield* Effect.all([follow(row("a", broken)), until(1.5), follow(row("b", utc("@hourly"))), until(5)])
    assert.deepStrictEqual((yield* details).missed, { count: 1, lastAt: MIDNIGHT + 3 * HOUR })
  })

  test("misses none in a pause that began after it had given up", function* () {
    const { details, follow, until } = yield* feeds((run) => (run === 1 ? down : Effect.void))
    yield* Effect.all([follow(row("a", givesUp)), until(1.5), PollingRegistry.pause("feeds", 1)])
    yield* Effect.all([follow(row("b", utc("@hourly"))), until(5.5), PollingRegistry.resume("feeds", 1), until(5.75)])
    assert.isUndefined((yield* details).missed)
  })
})

test("a rerun that is asked for in a pause runs, also if one for the same time was in flight at the pause", function* () {
  const { follow, runs, until } = yield* feeds(() => Effect.sleep(MINUTE))
  const rerun = PollingRegistry.runFor("feeds", 0, 1)
  yield* Effect.all([follow(row("a")), until(0.25), rerun, PollingRegistry.pause("feeds", 1), rerun, until(0.5)])
  assert.deepStrictEqual(
    runs.map(({ scheduledAt }) => scheduledAt),
    [MIDNIGHT, 0, 0]
  )
})

test("a key that was removed or cancelled comes back with its row", function* () {
  const { follow, group, task, urls } = yield* feeds()
  yield* Effect.all([follow(row("a")), PollingGroup.remove(group, 1), follow(row("a"))])
  yield* Effect.all([Effect.flatMap(task, PollingTask.cancel), follow(row("a"))])
  assert.lengthOf(urls, 3)
})

describe("a row that is not usable", () => {
  const spoilt = {
    "a cron that cannot be read": [row("secret", utc("0 25 * * *"))],
    "an entry that throws": [row("throws")],
    "two rows with one key": [row("secret"), row("secret", 5)]
  }
  for (const [name, rows] of Object.entries(spoilt)) {
    test(`is logged once and unhealthy, while its old task and the others go on: ${name}`, function* (logs) {
      const { details, follow, until, urls } = yield* feeds()
      const other = row("other", HOUR, 2)
      yield* Effect.all([
        follow(row("a")),
        follow(...rows, other),
        follow(...rows.map((each) => ({ ...each, seen: 1 })), other),
        until(1)
      ])
      assert.deepStrictEqual(urls, ["a", "other", "a", "other"])
      assert.deepStrictEqual(
        logs.map(({ annotations, level }) => [level, annotations]),
        [["Error", { "polling.name": "feeds", "polling.key": "1" }]]
      )
      assert.deepStrictEqual(yield* problems, ["feeds: 1 key is unhealthy. The first: Its row is not usable."])
      assert.match((yield* details).problem!, /^Its row is not usable. \w+: /)
      assert.notInclude(JSON.stringify([notices(logs), yield* details, yield* PollingRegistry.report]), "secret")
      yield* follow(row("a"), other)
      assert.deepStrictEqual([urls.length, yield* problems], [4, ["feeds: well"]])
    })

    test(`shows for a key that has no task, until it is gone: ${name}`, function* () {
      const { follow } = yield* feeds()
      yield* follow(...rows)
      const listed = yield* Stream.runCollect(PollingRegistry.list({ name: "feeds", unhealthy: true }))
      assert.deepStrictEqual(
        listed.map(({ key }) => key),
        [1]
      )
      assert.deepInclude((yield* PollingRegistry.report).tasks[0], { size: 0, unhealthyKeys: ["1"] })
      yield* follow()
      assert.deepStrictEqual(yield* problems, ["feeds: well"])
    })
  }
})

test("what is no list of rows is refused, and so is a key that throws, with nothing changed", function* () {
  const { follow, group } = yield* feeds()
  yield* follow(row("a"))
  const entry = () => ({ task: Effect.void, schedule: 1 })
  assert.match((yield* defectOf(PollingGroup.reconcileBy(group, "12", Number, entry))).message, /^Invalid rows/)
  yield* defectOf(PollingGroup.reconcileBy(group, [null as never], ({ id }) => id, entry))
  yield* TestClock.adjust(1)
  assert.deepStrictEqual(yield* PollingGroup.keys(group), [1])
})
