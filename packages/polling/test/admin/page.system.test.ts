import { assert, describe, it } from "@effect/vitest"
import { Effect, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingGroup, PollingRegistry, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { formatDuration, formatRelative } from "../../src/internal/admin/page/format.ts"
import { withLogs } from "../support/index.ts"
import { Declined, formOf, HOSTILE, HOUR, isPaused, MIDNIGHT, nightly, rowLinks, scene, serve } from "./support.ts"
import { tenants, unescape, words } from "./support.ts"

const read = (admin, to = "") => Effect.map(admin.get(to), ({ text }) => words(text))

/** Presses a button, and gives the words of the page that it leads to. */
const press = Effect.fnUntraced(function* (admin, to: string, label: string) {
  const { headers, status } = yield* admin.post(...formOf((yield* admin.get(to)).text, label))
  assert.strictEqual(status, 303)
  yield* TestClock.adjust(0)
  return yield* read(admin, headers.location)
})

describe("the list", () => {
  it.effect("says that nothing is wrong, or that there is nothing, or that something is paused", () =>
    scene(function* () {
      const admin = yield* serve()
      assert.match(yield* read(admin), /There are no tasks.*once it has a name/)
      yield* nightly()
      yield* tenants(["acme", "globex"])
      const page = yield* read(admin)
      assert.include(page, "All 2 tasks are healthy")
      assert.match(
        page,
        /nightly 0 3 \* \* \* UTC Healthy .* in 3 h 2027-01-15 03:00:00 UTC .*tenants every 1h · 2 keys/
      )
      yield* PollingRegistry.pause("nightly")
      assert.include(yield* read(admin), "Nothing is wrong, but 1 task is paused")
    })
  )

  it.effect("has the worst first, and says what is wrong, since when and why, also for a job without a maxAge", () =>
    scene(function* () {
      yield* PollingTask.make(Effect.void, { name: "a-well", schedule: "1 hour" })
      yield* nightly("b-failed")
      yield* PollingTask.make(Effect.fail("no"), { name: "c-old", schedule: "1 hour", maxAge: "2 hours" })
      const hang = Effect.uninterruptible(Effect.sleep("40 hours"))
      yield* PollingTask.make(hang, { name: "d-hung", schedule: "1 hour", timeout: "1 minute" })
      yield* TestClock.adjust("33 hours")
      const { text } = yield* (yield* serve()).get()
      yield* TestClock.adjust("7 hours")
      assert.deepStrictEqual(rowLinks(text), ["?name=d-hung", "?name=c-old", "?name=b-failed", "?name=a-well"])
      assert.include(text, "<title>3 of 4 tasks need attention")
      for (const said of [
        /d-hung .* Stuck .* after its timeout of 1m\. .*The run began at 2027-01-15 00:00:00 UTC/,
        /c-old .* Unhealthy .* maxAge of 2h\. The last 34 runs failed\. Failing since 2027-01-15 00:00:00 UTC .*? No success so far/,
        /b-failed .* Failing .* Failing since 2027-01-15 03:00:00 UTC \(1 d 6 h ago\).* Declined: the ledger is locked/
      ]) {
        assert.match(words(text), said)
      }
    })
  )

  it.effect("shows a key that has failed until it succeeds or is paused, though other keys have run since", () =>
    scene(function* () {
      const broken = new Set(["acme", "globex"])
      yield* tenants(["acme", "globex", "initech"], { fails: (key) => broken.has(key) })
      const admin = yield* serve()
      assert.match(
        yield* read(admin),
        /1 of 1 task needs attention.*The last run of the key globex failed.*Declined: not globex/
      )
      broken.delete("globex")
      assert.match(yield* press(admin, "", "Run again"), /The last run of the key acme failed/)
      yield* PollingRegistry.pause("tenants", "acme")
      assert.include(yield* read(admin), "The task is healthy")
    })
  )

  it.effect("draws each run with its duration as a height, and a failure with a mark of its own", () =>
    scene(function* () {
      const runs = [Effect.sleep(8000), Effect.sleep(4000), Effect.fail("no")]
      yield* PollingTask.make(
        Effect.suspend(() => runs.shift()),
        { name: "sync", schedule: "1 minute" }
      )
      yield* TestClock.adjust("150 seconds")
      const { text } = yield* (yield* serve()).get()
      const bars = text.matchAll(/<g class="\w+"><title>(.*?),.*?height="(\d+)" rx="1"\/>(<path)?/g)
      assert.deepStrictEqual(
        Array.from(bars, ([, title, height, mark]) => [title, Number(height), mark !== undefined]),
        [
          ["Failed after 0 ms", 4, true],
          ["Succeeded after 4 s", 12, false],
          ["Succeeded after 8 s", 20, false]
        ]
      )
    })
  )

  it.effect("shows 200 names at a time, and counts them all", () =>
    scene(function* () {
      for (let i = 0; i < 201; i++) yield* PollingTask.make(Effect.void, { name: `t${100 + i}`, schedule: "1 hour" })
      const admin = yield* serve()
      const { text } = yield* admin.get()
      assert.lengthOf(rowLinks(text), 200)
      assert.include(text, "All 201 tasks")
      assert.deepStrictEqual(rowLinks((yield* admin.get(/rel="next" href="(.*?)"/.exec(text)[1])).text), ["?name=t300"])
    })
  )
})

describe("a task's view", () => {
  it.effect("has its runs with their errors, and Run again does that night and says so", () =>
    scene(function* () {
      const [job, admin] = [yield* nightly(), yield* serve()]
      yield* TestClock.adjust("33 hours")
      assert.lengthOf((yield* read(admin, "?name=nightly")).match(/ Failed .*? its schedule Declined: the ledger/g), 2)
      job.broken = false
      const page = yield* press(admin, "?name=nightly", "Run again: nightly, 2027-01-15 03:00")
      assert.deepStrictEqual(job.runs.slice(2), [MIDNIGHT + 3 * HOUR])
      assert.include(page, "Asked nightly to run again for 2027-01-15 03:00:00 UTC.")
      assert.match(page, /Succeeded .* a request Failed .* Run again Failed .* A later run made up for it/)
      assert.match(page, /nightly Failing/, "the second night is still to do")
      assert.match(yield* press(admin, "", "Run again: nightly, 2027-01-16 03:00"), /The task is healthy/)
    })
  )

  it.effect("keeps the last failure when twenty runs have followed it", () =>
    scene(function* () {
      const first = [new Declined({ message: "once" })]
      yield* PollingTask.make(
        Effect.suspend(() => first.pop() ?? Effect.void),
        { name: "sync", schedule: "1 minute" }
      )
      yield* TestClock.adjust("1 hour")
      assert.match(yield* read(yield* serve(), "?name=sync"), /( Succeeded .*?){20} Failed .* Declined: once/)
    })
  )

  it.effect("pages through all keys, or the unhealthy ones", () =>
    scene(function* () {
      const keys = Array.from({ length: 120 }, (_, index) => `k${100 + index}`)
      yield* tenants(keys, { fails: (key) => key.endsWith("7"), maxAge: "2 hours" })
      yield* TestClock.adjust("3 hours")
      const admin = yield* serve()
      const walk = Effect.fnUntraced(function* (to: string) {
        const { text } = yield* admin.get(to)
        const next = /rel="next" href="(.*?)"/.exec(text)?.[1]
        const page = rowLinks(text).map((link) => new URLSearchParams(link).get("key"))
        return [page, ...(next === undefined ? [] : yield* walk(unescape(next)))]
      })
      assert.deepStrictEqual(yield* walk("?name=tenants"), [keys.slice(0, 50), keys.slice(50, 100), keys.slice(100)])
      assert.deepStrictEqual(yield* walk("?name=tenants&unhealthy=true"), [keys.filter((key) => key.endsWith("7"))])
      assert.match(yield* read(admin, "?name=tenants&key=k107"), /k107 Unhealthy .* Declined: not k107/)
    })
  )
})

describe("a name with keys", () => {
  const numbered = (length: number) => Array.from({ length }, (_, index) => `k${1000 + index}`)
  const keysOn = (admin, to: string) =>
    Effect.map(admin.get(to), ({ text }) => rowLinks(text).map((link) => new URLSearchParams(link).get("key")))

  it.effect("counts and lists those that fail without a maxAge, and those that are paused", () =>
    scene(function* () {
      const keys = numbered(300)
      yield* tenants(keys, { fails: (key) => key.endsWith("0") })
      const admin = yield* serve()
      assert.match(yield* read(admin), /tenants .* Failing 30 keys failing/)
      assert.include(yield* read(admin, "?name=tenants"), "All 300 Failing 30 Unhealthy 0")
      assert.deepStrictEqual(
        yield* keysOn(admin, "?name=tenants&failing=true"),
        keys.filter((key) => key.endsWith("0"))
      )
      yield* Effect.all([PollingRegistry.pause("tenants"), PollingRegistry.resume("tenants", "k1001")])
      assert.match(yield* read(admin), /healthy, but 299 keys are paused.* 299 keys paused/)
      assert.include(yield* read(admin, "?name=tenants"), "Paused 299")
      assert.deepStrictEqual(yield* keysOn(admin, "?name=tenants&paused=true"), keys.toSpliced(1, 1).slice(0, 50))
    })
  )

  it.effect("is failing for one key, though six others have failed since and recovered", () =>
    scene(function* () {
      const broken = new Set(numbered(7))
      yield* tenants(numbered(7), { fails: (key) => broken.has(key) })
      for (const key of numbered(7).slice(1)) yield* (broken.delete(key), PollingRegistry.runNow("tenants", key))
      assert.match(yield* read(yield* serve()), /Failing 1 key failing .* The last run of the key k1000 failed/)
    })
  )

  it.effect("is well again once its failing key has left, whose page says that it has gone", () =>
    scene(function* () {
      const group = yield* PollingGroup.make({ name: "tenants" })
      yield* PollingGroup.add(group, "acme", Effect.fail("no"), { schedule: "1 hour" })
      yield* PollingGroup.remove(group, "acme")
      const admin = yield* serve()
      assert.include(yield* read(admin), "The task is healthy")
      assert.include(yield* read(admin, "?name=tenants&key=acme"), "This key has gone")
    })
  )

  it.effect("gives the keys that match a part in any letter case, and with none the way to search again", () =>
    scene(function* () {
      yield* tenants(["Acme", "acme-eu", "globex"])
      const admin = yield* serve()
      assert.deepStrictEqual(yield* keysOn(admin, "?name=tenants&key=ACM"), ["Acme", "acme-eu"])
      assert.match(yield* read(admin, "?name=tenants&key=nobody"), /All 3 .* Find key/)
    })
  )

  it.effect("has no empty page after the last key, and a way back from each page", () =>
    scene(function* () {
      yield* tenants(numbered(150))
      const admin = yield* serve()
      const linkOf = (to: string, rel: string) =>
        Effect.map(admin.get(to), ({ text }) => new RegExp(`rel="${rel}" href="(.*?)"`).exec(unescape(text))?.[1])
      const second = yield* linkOf("?name=tenants", "next")
      const third = yield* linkOf(second, "next")
      assert.deepStrictEqual([yield* linkOf(third, "next"), yield* linkOf(third, "prev")], [undefined, second])
      assert.deepStrictEqual(yield* keysOn(admin, third), numbered(150).slice(100))
    })
  )

  it.effect("marks a key's night as made up, also after later runs", () =>
    scene(function* () {
      let broken = true
      yield* tenants(["acme"], { fails: () => broken })
      const admin = yield* serve()
      broken = false
      yield* press(admin, "?name=tenants", "Run again")
      yield* TestClock.adjust("2 hours")
      for (const to of ["?name=tenants", "?name=tenants&key=acme"]) {
        const page = yield* read(admin, to)
        assert.include(page, "A later run made up for it")
        assert.notInclude(page, "Run again")
      }
    })
  )

  it.effect("asks before Resume all drops single pauses, and says how many", () =>
    scene(function* () {
      yield* tenants(numbered(5))
      yield* Effect.forEach(numbered(3), (key) => PollingRegistry.pause("tenants", key))
      const admin = yield* serve()
      assert.include(yield* read(admin, "?name=tenants"), "Resume all…")
      assert.include(yield* read(admin, "?name=tenants&ask=resume"), "This drops 3 single pauses")
      assert.include(yield* press(admin, "?name=tenants&ask=resume", "Resume all"), "Resumed tenants.")
      assert.strictEqual((yield* PollingRegistry.inspect("tenants")).pausedKeys, 0)
    })
  )
})

describe("what is undone", () => {
  const hourly = Cadence.cron("0 * * * *", { timeZone: "UTC" })

  it.effect("missed matches are counted, the latest can be run again, and its rerun is shown until it ends", () =>
    scene(function* () {
      const times: Array<number> = []
      const run = Effect.flatMap(TaskChecker.scheduledAt, (time) =>
        Effect.sleep(times.push(time) === 1 ? 3.5 * HOUR : 60_000)
      )
      yield* PollingTask.make(run, { name: "job", schedule: hourly, shutdown: Shutdown.interrupt })
      yield* TestClock.adjust(4.75 * HOUR)
      const admin = yield* serve()
      assert.include(yield* read(admin), "It has missed 2 matches. The latest was 2027-01-15 03:00:00 UTC")
      assert.match(yield* press(admin, "", "Run again"), /Rerun asked 1 rerun waits or runs, for 2027-01-15 03:00:00/)
      yield* TestClock.adjust("2 minutes")
      assert.strictEqual(times.at(-1), MIDNIGHT + 3 * HOUR)
      assert.notMatch(yield* read(admin), /missed|rerun/)
      assert.match(yield* read(admin, "?name=job"), /missed 2 matches.*A later run made up for it/)
    })
  )

  it.effect("a match whose retries were given up has one button, and stays made up for a key", () =>
    scene(function* () {
      let broken = true
      const schedule = Cadence.backoff(hourly, { initial: 1000, max: 1000, times: 1 })
      const task = Effect.suspend(() => (broken ? Effect.fail("down") : Effect.void))
      yield* PollingGroup.add(yield* PollingGroup.make({ name: "job" }), "a", task, { schedule })
      yield* TestClock.adjust("70 minutes")
      const admin = yield* serve()
      assert.match(yield* read(admin, "?name=job&key=a"), /Run again It has missed 1 match, that of [^R]* Schedule/)
      broken = false
      yield* press(admin, "?name=job&key=a", "Run again")
      yield* TestClock.adjust("2 hours")
      assert.notInclude(yield* read(admin, "?name=job&key=a"), "Run again")
    })
  )

  it.effect("a run that a stop cut short is shown as neither a success nor a failure", () =>
    scene(function* () {
      const group = yield* PollingGroup.make({ name: "job", shutdown: Shutdown.interrupt })
      const edit = (row) =>
        PollingGroup.reconcileBy(
          group,
          [row],
          () => "a",
          () => ({ task: Effect.never, schedule: HOUR })
        )
      yield* Effect.all([edit(1), TestClock.adjust(5000), edit(2)])
      assert.match(
        yield* read(yield* serve(), "?name=job&key=a"),
        /stopped after 5 s.* Runs 1 none failed.* Stopped .* neither a success nor a failure/
      )
    })
  )
})

describe("the commands", () => {
  it.effect("a night that failed stays on the list after Run now has succeeded, until it is done again", () =>
    scene(function* () {
      const [job, admin] = [yield* nightly(), yield* serve()]
      yield* TestClock.adjust("9 hours")
      yield* press(admin, "", "Run now")
      job.broken = false
      assert.match(
        yield* press(admin, "", "Run now"),
        /Healthy .* The run for 2027-01-15 03:00:00 UTC failed, and has not been made up.* makes up for no earlier one/
      )
      assert.notInclude(yield* press(admin, "", "Run again"), "has not been made up")
      assert.strictEqual(job.runs.at(-1), MIDNIGHT + 3 * HOUR)
    })
  )

  it.effect("a form of Run again that is sent twice does the night once", () =>
    scene(function* () {
      const [job, admin] = [yield* nightly(), yield* serve()]
      yield* TestClock.adjust("9 hours")
      const form = formOf((yield* admin.get()).text, "Run again")
      yield* Effect.all([TestClock.adjust(1), admin.post(...form), TestClock.adjust(1)])
      assert.include(yield* read(admin, (yield* admin.post(...form)).headers.location), "nothing was added")
      assert.lengthOf(job.runs, 2)
      yield* press(admin, "", "Run again")
      assert.lengthOf(job.runs, 3, "a press on a newer page is a new command")
    })
  )

  it.effect("each does what it says, says what it did, and stays on the view", () =>
    scene(function* () {
      const [ran, admin] = [yield* tenants(["acme", "globex"]), yield* serve()]
      const view = "?name=tenants"
      assert.match(yield* press(admin, view, "Pause: tenants, acme"), /Keys .* Paused tenants with the key acme\./)
      assert.deepStrictEqual([yield* isPaused("tenants", "acme"), yield* isPaused("tenants", "globex")], [true, false])
      assert.include(yield* press(admin, view, "Resume all"), "Resumed tenants.")
      assert.isFalse(yield* isPaused("tenants", "acme"))
      assert.include(
        yield* press(admin, view, "Run now: tenants, globex"),
        "Asked tenants with the key globex to run now"
      )
      assert.deepStrictEqual(ran, ["globex"])
    })
  )

  it.effect("an old link tells of no command", () =>
    scene(function* () {
      yield* nightly()
      const admin = yield* serve()
      const { headers } = yield* admin.post(...formOf((yield* admin.get()).text, "Run now"))
      yield* TestClock.adjust("1 minute")
      assert.notInclude(yield* read(admin, headers.location), "Asked")
    })
  )

  it.effect("give way to advice once a fault has ended the task, and the log warns of one that is given anyway", () =>
    scene(function* () {
      const schedule = Schedule.spaced("1 hour").pipe(Schedule.tap(() => Effect.die("broken")))
      yield* PollingTask.make(Effect.void, { name: "sync", schedule })
      yield* TestClock.adjust(0)
      const page = yield* read(yield* serve())
      assert.match(page, /Stuck .* No command can start it again\. Mend the fault, and restart it\./)
      assert.notInclude(page, "Run now")
      yield* withLogs(function* (logs) {
        yield* PollingRegistry.runNow("sync")
        assert.lengthOf(logs, 1)
        assert.match(`${logs[0].level}: ${logs[0].text}`, /^Warn: .*asked to run now, but a fault has ended it/)
      })
    })
  )

  it.effect("are absent with read access", () =>
    scene(function* () {
      yield* nightly()
      yield* tenants(["acme"], { fails: () => true })
      yield* TestClock.adjust("9 hours")
      const [reader, operator] = [yield* serve("read"), yield* serve()]
      for (const to of ["", "?name=nightly", "?name=tenants", "?name=tenants&key=acme"]) {
        assert.match(yield* read(operator, to), /Pause.*Run again/)
        assert.notMatch((yield* reader.get(to)).text, /method="post"|Run now|Run all|Run again|Pause|Resume/)
      }
    })
  )
})

it.effect("a row's link leads to its own key, whatever that holds", () =>
  scene(function* () {
    const keys = [1, "1", "", "x".repeat(300), { region: "eu" }, ...HOSTILE]
    const [ran, admin] = [yield* tenants(keys, { name: HOSTILE.join("") }), yield* serve()]
    const [link] = rowLinks((yield* admin.get()).text)
    for (const to of rowLinks((yield* admin.get(link)).text)) yield* press(admin, to, "Run now")
    assert.sameDeepMembers(ran, keys)
  })
)

it("durations have two units at most", () => {
  const spans = [0, 999, 1250, 59_999, 61_000, 2_400_000, 3_660_000, 90_061_000].map(formatDuration)
  assert.deepStrictEqual(spans, ["0 ms", "999 ms", "1.2 s", "59 s", "1 min 1 s", "40 min", "1 h 1 min", "1 d 1 h"])
  const times = [-10, 1500, -90_500, 659_000].map((time) => formatRelative(time, 0))
  assert.deepStrictEqual(times, ["just now", "in 1 s", "1 min 30 s ago", "in 10 min"])
})
