// Options other than intervals that are refused, and what the error says.
import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { Cadence, PollingGroup, PollingPromise, PollingTask, Shutdown } from "../../src/index.ts"
import { defectOf, withLogs } from "../support/index.ts"
import { messageOf, refused } from "./support.ts"

const HOUR = 3_600_000

it.effect("other bad options are an InvalidOption defect that says what to give", () =>
  Effect.gen(function* () {
    const defects = [
      yield* refused({ shutdown: "wait" }),
      yield* refused({ shutdown: Shutdown.waitWithin }),
      yield* refused({ name: 5 }),
      yield* refused({ onFailure: Effect.void }),
      yield* defectOf(PollingTask.make((async () => {}) as never, { schedule: 1 })),
      ...(yield* Effect.forEach([0, 1.5, NaN], (concurrency) => defectOf(PollingGroup.make({ concurrency }))))
    ]
    for (const { _tag, message } of defects)
      assert.match(`${_tag} ${message}`, /^InvalidOption Invalid \w+: .+\. Give .+\.$/)
  })
)

describe("a predicate that answers later is not taken for true", () => {
  for (const [name, later] of Object.entries({ promise: async () => false, Effect: () => Effect.succeed(false) })) {
    const predicate = later as never
    it.effect(`in waitFor: ${name}`, () =>
      Effect.gen(function* () {
        const until = PollingTask.waitFor(Effect.void, { schedule: 1, until: predicate })
        assert.include(yield* messageOf(until), "answer of until")
        const retry = PollingTask.waitFor(Effect.fail("down"), { schedule: 1, until: () => true, retryIf: predicate })
        assert.include(yield* messageOf(retry), "answer of retryIf")
      })
    )
    it.effect(`in drain: ${name}`, () =>
      withLogs(function* (logs) {
        const task = yield* PollingTask.make(Effect.void, { schedule: Cadence.drain(HOUR, predicate) })
        assert.lengthOf(logs, 1)
        assert.include(yield* messageOf(PollingTask.join(task)), "answer of drain hasMore")
      })
    )
  }
})

describe("another library's spelling is refused with ours", () => {
  it("timeout in waitFor", async () => {
    const options = { schedule: 1, until: () => true, timeout: 1000 }
    assert.include(await PollingPromise.waitFor(() => "", options).catch(String), "Give it as within")
  })

  it.effect("a cron's zone, and a cron as a plain string", () =>
    Effect.gen(function* () {
      for (const word of ["timezone", "tz"]) {
        const schedule = Cadence.cron("0 3 * * *", { [word]: "Asia/Tokyo" })
        assert.include(yield* messageOf(PollingTask.make(Effect.void, { schedule })), "Give it as timeZone")
      }
      const bare = PollingTask.make(Effect.void, { schedule: "0 3 * * *" as never })
      assert.include(yield* messageOf(bare), "Cadence.cron")
    })
  )
})
