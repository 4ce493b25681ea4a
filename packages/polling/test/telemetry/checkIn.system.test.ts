// The manual's recipe, as it stands there.
import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { HttpClient, HttpClientResponse } from "effect/http"
import { TestClock } from "effect/testing"
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { PollingTask } from "../../src/index.ts"
import { inRepo } from "../support/exec.ts"
import { counted, withLogs } from "../support/index.ts"

const recipe = Effect.promise(() => {
  mkdirSync(inRepo(".tmp"), { recursive: true })
  const folder = mkdtempSync(inRepo(".tmp/check-in-"))
  const [, code] = /file=checkIn\.ts\n([^]*?)```/.exec(readFileSync(inRepo("docs/telemetry.md"), "utf8"))
  writeFileSync(join(folder, "checkIn.ts"), code)
  return import(join(folder, "checkIn.ts")).finally(() => rmSync(folder, { recursive: true }))
})

it.effect("each success checks in, and a monitor that fails or hangs does not fail the run", () =>
  withLogs(function* (logs) {
    const { checkIn } = yield* recipe
    const monitor = counted((call) => (call === 3 ? Effect.never : Effect.succeed(call === 2 ? 500 : 200)))
    const client = HttpClient.make((request) =>
      Effect.map(monitor.task, (status) => HttpClientResponse.fromWeb(request, new Response(null, { status })))
    )
    const job = counted((run) => (run === 2 ? Effect.fail("down") : Effect.void)).task
    const task = yield* PollingTask.make(Effect.tap(job, checkIn("http://127.0.0.1/job")), { schedule: 60_000 }).pipe(
      Effect.provideService(HttpClient.HttpClient, client)
    )
    yield* TestClock.adjust(190_000)
    assert.deepStrictEqual(monitor.starts, [0, 120_000, 180_000])
    assert.include(yield* PollingTask.status(task), { runs: 4, failures: 1 })
    assert.deepStrictEqual(
      logs.map(({ text }) => text),
      ["Polling run failed down", "The check-in failed", "The check-in failed"]
    )
  })
)
