// @module-tag chromium
import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { PROXIED, webServer } from "effect-polling-harness/webServers"
import { TestClock } from "effect/testing"
import { PollingRegistry } from "../../src/index.ts"
import { browse, button, FOCUSED, listen, proxy, soon, useChromium } from "./browsing.ts"
import { HOSTILE, HOUR, isPaused, MIDNIGHT, nightly, scene, serve, tenants } from "./support.ts"

useChromium()

for (const script of [true, false]) {
  describe(script ? "with JavaScript" : "without JavaScript", () => {
    /** Presses a button, and waits until the page says this. */
    const give = async (tab, selector: string, said: string) => {
      await (script ? tab.click(selector) : tab.loading(() => tab.click(selector)))
      await soon(() => tab.evaluate(`document.querySelector("[role=status]").innerText`)).toContain(said)
    }

    for (const [host, end] of [
      ["127.0.0.1", "/"],
      ["ops.test", ""]
    ]) {
      it.effect(`behind a proxy at ${host}/ops/jobs${end}, an operator does a night again and stops a tenant`, () =>
        scene(function* () {
          const job = yield* nightly()
          yield* tenants(["acme", "globex"])
          yield* TestClock.adjust("9 hours")
          job.broken = false
          const url = (yield* proxy(yield* serve(), host)).url + end
          yield* browse(url, { script }, async (tab, run) => {
            assert.include(await tab.text(), "1 of 2 tasks needs attention")
            await give(tab, button("Run again"), "Asked nightly to run again for 2027-01-15 03:00:00 UTC")
            await soon(() => job.runs).toEqual([MIDNIGHT + 3 * HOUR, MIDNIGHT + 3 * HOUR])

            await tab.loading(() => tab.click('a[href="?name=tenants"]'))
            await tab.click("input[name=key]")
            await tab.send("Input.insertText", { text: "globex" })
            await tab.loading(() => tab.press("Enter"))
            await give(tab, button("Pause"), "Paused tenants with the key globex")
            assert.deepStrictEqual(
              await run(Effect.all([isPaused("tenants", "acme"), isPaused("tenants", "globex")])),
              [false, true]
            )

            await tab.loading(() => tab.click("header a"))
            assert.include(await tab.text(), "All 2 tasks are healthy")
            assert.isEmpty(tab.requests.filter((asked) => asked.split("?")[0] !== url && asked !== "data:,"))
          })
        })
      )
    }

    it.effect("names, keys and errors stay text, and each button reaches its own key", () =>
      scene(function* () {
        for (const text of HOSTILE) yield* nightly(text, text)
        const ran = yield* tenants(HOSTILE, { name: HOSTILE.join(""), fails: () => true })
        yield* TestClock.adjust("3 hours")
        ran.length = 0
        const admin = yield* serve()
        yield* browse(admin.url, { script }, async (tab) => {
          const staysText = async () => {
            assert.strictEqual(await tab.evaluate(`document.querySelectorAll("img, [onfocus], script").length`), 1)
            const text = await tab.text()
            for (const seen of [
              HOSTILE[0],
              HOSTILE[1],
              "&amp; $& ${x}",
              "\\u202egnp.exe",
              "half \\ud83d",
              "and\\u0000nul"
            ]) {
              assert.include(text, seen)
            }
          }
          await staysText()
          await tab.loading(() => tab.click('th a[href^="?name64"]'))
          await staysText()
          for (let row = 1; row <= HOSTILE.length; row++) {
            await give(tab, `[aria-label=Keys] tbody:nth-of-type(${row}) ${button("Run now")}`, "to run now")
            await soon(() => ran.length).toBe(row)
          }
          await staysText()
          assert.sameMembers(ran, HOSTILE)
        })
      })
    )
  })
}

it.effect("it keeps itself fresh without losing the focus or what is typed, and says when it cannot", () =>
  scene(function* () {
    yield* tenants(["acme"])
    const { state, url } = yield* proxy(yield* serve())
    yield* browse(`${url}?name=tenants`, {}, async (tab, run) => {
      await tab.click("input[name=key]")
      await tab.send("Input.insertText", { text: "ac" })
      await run(PollingRegistry.pause("tenants"))
      await soon(tab.text).toContain("Paused")
      assert.strictEqual(await tab.evaluate("document.activeElement.value"), "ac")

      state.down = true
      await soon(tab.text).toContain("This page is out of date. The server answered with status 502.")
      await tab.click(button("Resume"))
      await soon(tab.text).toContain("The command was not confirmed")
      state.down = false
      await soon(tab.text).not.toContain("out of date")
    })
  })
)

it.effect("the keyboard reaches every control, and the focus stays with its task when the rows move", () =>
  scene(function* () {
    yield* tenants(["acme"], { name: "a" })
    yield* nightly("b")
    yield* TestClock.adjust("9 hours")
    yield* browse((yield* serve()).url, {}, async (tab, run) => {
      const reached = []
      const next = async () => {
        await tab.press("Tab")
        assert.strictEqual(await tab.evaluate("getComputedStyle(document.activeElement).outlineStyle"), "solid")
        reached.push(await tab.evaluate(FOCUSED))
      }
      for (let i = 0; i < 5; i++) await next()
      await tab.press("Enter")
      await soon(() => tab.evaluate(FOCUSED)).toBe("Resume: b")
      assert.isTrue(await run(isPaused("b")))
      assert.strictEqual(await tab.evaluate(`document.querySelector("tbody a").innerText`), "a")
      await next()
      const again = "Run again: b, 2027-01-15 03:00:00 UTC"
      assert.deepStrictEqual(reached, ["Polling", "", "b", "Run now: b", "Pause: b", again])
    })
  })
)

it.effect("times are in the reader's zone, and say which", () =>
  scene(function* () {
    yield* nightly()
    yield* browse((yield* serve()).url, { timeZone: "America/New_York" }, async (tab) => {
      assert.match(await tab.text(), /As of 2027-01-14 19:00:00 (EST|GMT-5)[^]*2027-01-14 22:00:00 (EST|GMT-5)/)
    })
  })
)

it.effect("the policy blocks a script, a style and a picture that are not the page's own", () =>
  scene(function* () {
    yield* browse((yield* serve()).url, {}, async (tab) => {
      await tab.evaluate(`
        document.body.append(Object.assign(document.createElement("script"), { text: "window.ran = true" }))
        document.body.insertAdjacentHTML("beforeend", "<style>h1 { display: none }</style><img src=/picture>")`)
      await soon(() => tab.complaints.length).toBeGreaterThanOrEqual(3)
      assert.match(tab.complaints.splice(0).join(), /script-src.*style-src.*img-src/s)
      assert.isUndefined(await tab.evaluate("window.ran"))
      assert.include(await tab.text(), "There are no tasks")
    })
  })
)

for (const [ours, theirs] of [
  ["127.0.0.1", "127.0.0.1"],
  ["ops.test", "other.test"]
]) {
  it.effect(`a copy of a form at another port of ${theirs} is refused at ${ours}`, () =>
    scene(function* () {
      yield* nightly()
      const { url } = yield* proxy(yield* serve(), ours)
      let form = ""
      const port = yield* listen((_, to) => to.writeHead(200, { "content-type": "text/html" }).end(form))
      yield* browse(url, {}, async (tab) => {
        const own = await tab.evaluate(`document.querySelector('${button("Pause")}').form.outerHTML`)
        form = own.replace('action="?"', `action="${url}"`)
        await tab.go(`http://${theirs}:${port}/`)
        await tab.loading(() => tab.click("button"))
        assert.include(await tab.text(), "came from another site")
      })
      assert.isFalse(yield* isPaused("nightly"))
    })
  )
}

/** The least ratio of contrast, as WCAG defines it, between any text and what is behind it. */
const LEAST_CONTRAST = `{
  const pen = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true })
  const light = (colour) => {
    pen.fillStyle = colour
    pen.fillRect(0, 0, 1, 1)
    const [r, g, b] = Array.from(pen.getImageData(0, 0, 1, 1).data, (c) => ((c / 255 + 0.055) / 1.055) ** 2.4)
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05
  }
  const behind = (element) => {
    const colour = getComputedStyle(element).backgroundColor
    return colour === "rgba(0, 0, 0, 0)" ? behind(element.parentElement) : colour
  }
  const texts = [...document.body.querySelectorAll("*")].filter((element) => element.innerText?.trim())
  const ratios = texts.map((element) => light(getComputedStyle(element).color) / light(behind(element)))
  ;[Math.min(...ratios.map((ratio) => Math.max(ratio, 1 / ratio))), light(behind(document.body)) < 0.5]
}`

for (const [width, dark] of [
  [320, true],
  [1080, false]
]) {
  it.effect(`${width} pixels wide and ${dark ? "dark" : "light"}, nothing overflows and all text can be read`, () =>
    scene(function* () {
      const long = "x".repeat(300)
      yield* nightly(long, long.repeat(4))
      yield* tenants([long, "acme"], { fails: (key) => key === long, maxAge: "2 hours" })
      yield* TestClock.adjust("9 hours")
      const { url } = yield* serve()
      yield* browse(url, { width, dark }, async (tab) => {
        for (const query of ["", `?name=${long}`, "?name=tenants", `?name=tenants&key=${long}`]) {
          await tab.go(url + query)
          assert.isAtMost(await tab.evaluate("document.documentElement.scrollWidth"), width, query)
          const [contrast, isDark] = await tab.evaluate(LEAST_CONTRAST)
          assert.isAtLeast(contrast, 4.5)
          assert.strictEqual(isDark, dark)
        }
      })
    })
  )
}

for (const server of ["nginx", "apache", "caddy"] as const) {
  it.effect(
    `behind ${server} over plain HTTP, a key of 2,000 Japanese letters is opened and paused`,
    () =>
      scene(function* () {
        const [name, key] = ["名".repeat(2000), "鍵".repeat(2000)]
        yield* tenants([`${key}a`, `${key}b`], { name })
        const { origin } = yield* webServer(server, (yield* serve()).url)
        yield* browse(origin.replace("127.0.0.1", "ops.test") + PROXIED, {}, async (tab) => {
          assert.isFalse(await tab.evaluate("isSecureContext"))
          await tab.loading(() => tab.click("tbody th a"))
          await tab.loading(() => tab.click("tbody th a", 1))
          assert.strictEqual(await tab.evaluate(`document.querySelector("h1").innerText`), `${key}b`)
          await tab.click(button("Pause"))
          await soon(tab.text).toContain("A run in flight will finish")
        })
        assert.deepStrictEqual([yield* isPaused(name, `${key}a`), yield* isPaused(name, `${key}b`)], [false, true])
      }),
    { tags: [server] }
  )
}

it.effect("on a phone the tabs are large enough to touch, and an error of 200 lines leaves its row short", () =>
  scene(function* () {
    yield* nightly("nightly", "x\n".repeat(200))
    yield* tenants(["acme"])
    yield* TestClock.adjust("9 hours")
    const { url } = yield* serve()
    yield* browse(url, { width: 360 }, async (tab) => {
      const heights = (selector: string) =>
        tab.evaluate(`Array.from(document.querySelectorAll("${selector}"), (element) => element.offsetHeight)`)
      assert.isBelow(Math.max(...(await heights("tbody"))), 700)
      await tab.go(`${url}?name=tenants`)
      assert.deepStrictEqual(await heights(".tabs a"), [44, 44, 44])
    })
  })
)
