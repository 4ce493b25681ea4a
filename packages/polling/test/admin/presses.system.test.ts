// @module-tag chromium
// One press is one command, for the task that was aimed at.
import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { PollingRegistry } from "../../src/index.ts"
import { browse, button, FOCUSED, proxy, soon, useChromium } from "./browsing.ts"
import { isPaused, nightly, scene, serve, tenants } from "./support.ts"

useChromium()

const NAMES = `Array.from(document.querySelectorAll("tbody th a"), (link) => link.innerText)`

/** Has the page refresh now, as it does when its tab comes back. */
const refresh = (tab) => tab.evaluate(`document.dispatchEvent(new Event("visibilitychange"))`)

const failedNights = Effect.fnUntraced(function* (...names: Array<string>) {
  const jobs = yield* Effect.forEach(names, (name) => nightly(name))
  yield* TestClock.adjust("9 hours")
  return { jobs, ...(yield* proxy(yield* serve())) }
})

describe("a double click", () => {
  it.effect("on Pause pauses its task alone, though the page has changed before the second click", () =>
    scene(function* () {
      const { state, url } = yield* failedNights("a", "b")
      yield* browse(url, {}, async (tab) => {
        const point = await tab.pointAt(button("Pause: a"))
        await tab.clickAt(point)
        await soon(tab.text).toContain("Paused a.")
        assert.deepStrictEqual(await tab.evaluate(NAMES), ["a", "b"])
        await tab.clickAt(point, 2)
        assert.notInclude(await tab.text(), "Sending")

        await tab.pointAt("h1")
        await refresh(tab)
        await soon(() => tab.evaluate(NAMES)).toEqual(["b", "a"])
      })
      assert.deepStrictEqual([state.commands, yield* isPaused("a"), yield* isPaused("b")], [1, true, false])
    })
  )

  it.effect("on Run again, which the browser takes for two clicks, is one command", () =>
    scene(function* () {
      const { jobs, state, url } = yield* failedNights("a")
      yield* browse(url, {}, async (tab) => {
        const point = await tab.pointAt(button("Run again"))
        await Promise.all([tab.clickAt(point), tab.clickAt(point)])
        await soon(tab.text).toContain("Asked a to run again")
      })
      assert.deepStrictEqual([state.commands, jobs[0].runs.length], [1, 2])
    })
  )

  it.effect("without JavaScript finds Pause and Resume deaf for a moment after a command", () =>
    scene(function* () {
      const { url } = yield* failedNights("a")
      yield* browse(url, { script: false }, async (tab) => {
        await tab.send("Animation.setPlaybackRate", { playbackRate: 0 })
        await tab.loading(() => tab.click(button("Pause")))
        const events = `getComputedStyle(document.querySelector('${button("Resume")}')).pointerEvents`
        assert.strictEqual(await tab.evaluate(events), "none")
        await tab.send("Animation.setPlaybackRate", { playbackRate: 1 })
        await soon(() => tab.evaluate(events)).toBe("auto")
      })
    })
  )
})

it.effect("a press on a button that has just slid under the pointer sends nothing, and says so", () =>
  scene(function* () {
    yield* tenants(["a", "b"])
    yield* PollingRegistry.pause("tenants")
    const { state, url } = yield* proxy(yield* serve())
    yield* browse(`${url}?name=tenants&paused=true`, {}, async (tab, run) => {
      const point = await tab.pointAt(button("Run now: tenants, a"))
      await run(PollingRegistry.resume("tenants", "a"))
      // The page's own clock stands still, so the press comes just after the change however slow the machine is.
      await tab.evaluate("performance.now = () => 0")
      await refresh(tab)
      await soon(() => tab.evaluate(NAMES)).toEqual(["b"])
      await tab.clickAt(point)
      await soon(tab.text).toContain("Nothing was sent")
      assert.strictEqual(state.commands, 0)
      await tab.evaluate("performance.now = () => 2000")
      await tab.clickAt(point)
      await soon(tab.text).toContain("Asked tenants with the key b to run now")
    })
  })
)

it.effect("a press while another command is on its way is sent after it", () =>
  scene(function* () {
    const { state, url } = yield* failedNights("a", "b")
    const gate = Promise.withResolvers<void>()
    state.gate = gate.promise
    yield* browse(url, {}, async (tab) => {
      for (const name of "ab") await tab.click(button(`Pause: ${name}`))
      assert.match(await tab.text(), /Sending Pause: a…\s+Sending Pause: b…/)
      gate.resolve()
      await soon(tab.text).toMatch(/Resume[^]*Resume[^]*Paused a\.[^]*Paused b\./)
    })
  })
)

it.effect("a command that is not confirmed names its task, outlasts other commands, and can be closed", () =>
  scene(function* () {
    const { state, url } = yield* failedNights("a", "b")
    yield* browse(url, {}, async (tab) => {
      state.down = true
      await tab.click(button("Pause: a"))
      await soon(tab.text).toContain("The command was not confirmed. It was Pause: a.")
      state.down = false
      await tab.click(button("Pause: b"))
      await soon(tab.text).toMatch(/not confirmed[^]*Paused b\./)
      await tab.click("footer button")
      assert.notInclude(await tab.text(), "not confirmed")
    })
  })
)

it.effect("Pause all on many keys asks first, and the answer leads back to the name", () =>
  scene(function* () {
    yield* tenants(Array.from({ length: 101 }, (_, index) => index))
    yield* browse((yield* serve()).url, {}, async (tab, run) => {
      await tab.loading(() => tab.click(button("Pause all")))
      assert.include(await tab.text(), "None of the 101 keys runs by its schedule")
      assert.isFalse(await run(isPaused("tenants")))
      await tab.loading(() => tab.click(button("Pause all")))
      assert.match(await tab.text(), /Paused 101[^]*Paused tenants\./)
      assert.strictEqual(await tab.evaluate("location.search"), "?name=tenants")
    })
  })
)

it.effect("selected text holds the refresh back, and the page says so until the selection ends", () =>
  scene(function* () {
    const { url } = yield* failedNights("a")
    yield* browse(url, {}, async (tab, run) => {
      await tab.evaluate(`getSelection().selectAllChildren(document.querySelector("samp"))`)
      await run(PollingRegistry.pause("a"))
      await refresh(tab)
      await soon(tab.text).toContain("does not refresh while text is selected")
      assert.notInclude(await tab.text(), "Resume")
      await tab.evaluate("getSelection().removeAllRanges()")
      await soon(tab.text).toContain("Resume")
      assert.notInclude(await tab.text(), "does not refresh")
    })
  })
)

it.effect("the focus stays on a key's Run again through its next failure, and in its row when it recovers", () =>
  scene(function* () {
    let broken = true
    yield* tenants(["acme", "globex"], { fails: (key) => broken && key === "globex" })
    yield* browse(`${(yield* serve()).url}?name=tenants`, {}, async (tab, run) => {
      const nextHour = () => run(TestClock.adjust("1 hour")).then(() => refresh(tab))
      for (const [where, time] of [
        ["main > div", "01:00"],
        ["[aria-label=Keys]", "02:00"]
      ]) {
        await tab.evaluate(`document.querySelector('${where} ${button("Run again")}').focus()`)
        await nextHour()
        await soon(() => tab.evaluate(FOCUSED)).toBe(`Run again: tenants, globex, 2027-01-15 ${time}:00 UTC`)
        assert.isTrue(await tab.evaluate(`document.activeElement.matches("${where} *")`))
      }
      broken = false
      await nextHour()
      await soon(() => tab.evaluate(FOCUSED)).toBe("globex")
    })
  })
)
