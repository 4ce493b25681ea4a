// @module-tag firefox
import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { PollingRegistry } from "../../src/index.ts"
import { button, proxy, soon } from "./browsing.ts"
import { launchFirefox } from "./firefox.ts"
import { HOUR, isPaused, MIDNIGHT, nightly, scene, serve, tenants } from "./support.ts"

it.effect(
  "in Firefox a double click is one command, and the page keeps itself fresh",
  () =>
    scene(function* () {
      const job = yield* nightly()
      yield* tenants(["acme"])
      yield* TestClock.adjust("9 hours")
      const { state, url } = yield* proxy(yield* serve(), "127.0.0.1")
      const run = Effect.runPromiseWith(yield* Effect.context())
      const firefox = yield* Effect.acquireRelease(Effect.sync(launchFirefox), ({ close }) => Effect.promise(close))
      yield* Effect.promise(async () => {
        const tab = await firefox.open()
        await tab.go(url)
        await tab.click(button("Run again"), 2)
        await soon(tab.text).toContain("Asked nightly to run again for 2027-01-15 03:00:00 UTC")
        await tab.click(button("Pause: nightly"), 2)
        await soon(tab.text).toContain("Paused nightly.")
        await run(PollingRegistry.pause("tenants"))
        await soon(tab.text).toContain("2 tasks are paused")
        assert.deepStrictEqual(tab.complaints, [])
      })
      const night = MIDNIGHT + 3 * HOUR
      assert.deepStrictEqual([state.commands, job.runs, yield* isPaused("nightly")], [2, [night, night], true])
    }),
  120_000
)
