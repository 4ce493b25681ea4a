// A short storm on real processes, and that its checks see what they are there for. `npm run test:storm` is the long one.
import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { owed, wrongs } from "./storm/checks.ts"
import { plan } from "./storm/plan.ts"
import { storm } from "./storm/storm.ts"

describe.concurrent("through a blow of each kind, beside an application", () => {
  for (const pooler of [false, true])
    it.live(
      `every due run happens, no cursor goes back, and no write is stale or command lost${pooler ? ", behind PgBouncer" : ""}`,
      () =>
        Effect.gen(function* () {
          const story: Array<string> = []
          const say = (line: string) => story.push(`${Date.now()} ${line}`)
          const { broken, history } = yield* storm(yield* plan(pooler ? 2 : 1, 1), say, { pooler })
          assert.deepStrictEqual(broken, [], story.join("\n"))
          const runs = [...history.runs.values()]
          assert.isTrue(
            runs.some((run) => run.outcome === "refused"),
            "the fence was tried"
          )
          assert.isTrue(
            runs.some((run) => run.task.startsWith("cron") && run.outcome === "stored"),
            "a cron ran"
          )
        }),
      { tags: pooler ? ["postgres", "pgbouncer"] : ["postgres"], timeout: 300_000 }
    )
})

it.effect("a seed gives one plan", () =>
  Effect.gen(function* () {
    assert.deepStrictEqual(yield* plan(7, 2), yield* plan(7, 2))
    assert.notDeepEqual(yield* plan(7, 2), yield* plan(8, 2))
  })
)

describe("the checks", () => {
  const run = (id, beganAt, [count, by], rest = {}) => {
    const usual = { task: "paused 0", scheduledAt: beganAt, endedAt: beganAt + 10, outcome: "stored" }
    return { id, beganAt, read: { count, by }, ...usual, ...rest }
  }
  const history = (runs, commands = [], stalls = []) => ({
    runs: new Map(runs.map((each) => [each.id, each])),
    commands: commands.map(([verb, at]) => ({ verb, tasks: ["paused 0"], sentAt: at, acknowledgedAt: at + 5 })),
    stalls
  })
  const kinds = (broken) => broken.map((line) => line.split(":")[0])

  it("see a stale write, acknowledged or only read, and the cursor that it sets back", () => {
    const frozen = (outcome) => run("A", 0, [0, ""], { endedAt: 300, outcome })
    const others = [run("B", 100, [0, ""]), run("C", 200, [1, "B"])]
    assert.isEmpty(wrongs(history([frozen("refused"), ...others, run("D", 400, [2, "C"])])))
    assert.deepStrictEqual(kinds(wrongs(history([frozen("stored"), ...others]))), ["Stale write"])
    const setBack = history([frozen("cut"), ...others, run("D", 400, [1, "A"])])
    assert.deepStrictEqual(kinds(wrongs(setBack)), ["Cursor went back", "Stale write"])
  })

  it("let a failover undo the writes of its span, and no earlier or later one", () => {
    const runs = [run("A", 0, [0, ""]), run("B", 100, [1, "A"]), run("C", 150, [2, "B"])]
    const after = (...more) => kinds(wrongs({ ...history([...runs, ...more]), losses: [[50, 200]] }))
    assert.isEmpty(after(run("D", 300, [1, "A"])))
    assert.deepStrictEqual(after(run("D", 300, [0, ""])), ["Cursor went back", "Stale write"])
    assert.deepStrictEqual(after(run("D", 300, [1, "A"]), run("E", 400, [1, "A"])), ["Cursor went back", "Stale write"])
  })

  it("see a run long after a pause, unless a stall or a resume accounts for it", () => {
    const runs = [run("A", 9000, [0, ""])]
    const pause = ["pause", 0]
    assert.deepStrictEqual(kinds(wrongs(history(runs, [pause, ["pause", 8000]]))), ["Command lost"])
    assert.isEmpty(wrongs(history(runs, [pause], [[0, 8000]])))
    assert.isEmpty(wrongs(history(runs, [pause, ["resume", 8000]])))
  })

  it("see a match that is missed or run early, a task that has stopped, and a request that no run followed", () => {
    const about = (task, given) => kinds(owed(given, 1000, 63_000).filter((line) => line.includes(`${task} has`)))
    const match = (at, rest) => run(`${at}`, at, [0, ""], { task: "cron 2", ...rest })
    assert.isEmpty(about("cron 2", history([match(2000), match(62_000)])))
    assert.deepStrictEqual(about("cron 2", history([match(2000, { outcome: "cut" }), match(62_000)])), [
      "Due run missing"
    ])
    assert.deepStrictEqual(kinds(wrongs(history([match(2000, { beganAt: 0 })]))), ["Early run"])
    assert.isEmpty(about("paused 0", history([run("A", 64_000, [0, ""])], [["runNow", 5000]])))
    const stopped = history([run("A", 4999, [0, ""])], [["runNow", 5000]])
    assert.deepStrictEqual(about("paused 0", stopped), ["Due run missing", "Command lost"])
  })
})
