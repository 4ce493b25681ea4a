// Headless Chromium, driven through its DevTools protocol on a pipe.
import { program } from "effect-polling-harness/needs"
import { spawn } from "node:child_process"
import { EventEmitter, once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"

/** A name for 127.0.0.1 that the browser does not know to be loopback, so that it acts as it does on plain HTTP. */
export const PLAIN_HOSTS = ["ops.test", "other.test"]

const KEY_CODES = { Tab: 9, Enter: 13 }

export const launchChromium = () => {
  const profile = mkdtempSync(join(tmpdir(), "effect-polling-browser-"))
  const rules = [...PLAIN_HOSTS.map((host) => `MAP ${host} 127.0.0.1`), "MAP * ~NOTFOUND", "EXCLUDE 127.0.0.1"]
  const flags = [
    "--headless",
    "--remote-debugging-pipe",
    ..."gpu quic background-networking component-update sync".split(" ").map((what) => `--disable-${what}`),
    "--no-first-run",
    "--no-proxy-server",
    `--host-resolver-rules=${rules.join(", ")}`,
    `--user-data-dir=${profile}`,
    // Chromium's sandbox refuses to start as root.
    ...(process.getuid?.() === 0 ? ["--no-sandbox"] : [])
  ]
  const child = spawn(program("chromium"), flags, { stdio: ["ignore", "ignore", "ignore", "pipe", "pipe"] })
  const closed = once(child, "close")
  const messages = new EventEmitter()
  let [rest, lastId] = ["", 0]
  child.stdio[4].setEncoding("utf8").on("data", (chunk: string) => {
    const texts = (rest + chunk).split("\0")
    rest = texts.pop()
    for (const message of texts.map((text) => JSON.parse(text))) {
      messages.emit(message.id ?? `${message.sessionId} ${message.method}`, message)
    }
  })

  const call = async (method: string, params = {}, sessionId?: string) => {
    const id = ++lastId
    child.stdio[3].write(`${JSON.stringify({ id, method, params, sessionId })}\0`)
    const [{ error, result }] = await Promise.race([
      once(messages, id),
      closed.then(() => [{ error: { message: "the browser has ended" } }])
    ])
    if (error) throw new Error(`${method}: ${error.message}`)
    return result
  }

  /** A tab with cookies of its own. `complaints` has the exceptions and what the policy has blocked. */
  const open = async ({ dark = false, script = true, timeZone = "UTC", width = 1280 } = {}) => {
    const { browserContextId } = await call("Target.createBrowserContext")
    const { targetId } = await call("Target.createTarget", { url: "about:blank", browserContextId })
    const { sessionId } = await call("Target.attachToTarget", { targetId, flatten: true })
    const send = (method: string, params = {}) => call(method, params, sessionId)
    const on = (event: string, listen) => messages.on(`${sessionId} ${event}`, ({ params }) => listen(params))
    const [complaints, requests] = [[], []]
    on("Runtime.exceptionThrown", ({ exceptionDetails }) => complaints.push(exceptionDetails.exception?.description))
    on("Log.entryAdded", ({ entry }) => entry.source === "security" && complaints.push(entry.text))
    on("Network.requestWillBeSent", ({ request }) => requests.push(request.url))
    await Promise.all([
      ...["Page", "Runtime", "Log", "Network"].map((domain) => send(`${domain}.enable`)),
      send("Emulation.setDeviceMetricsOverride", { width, height: 800, deviceScaleFactor: 1, mobile: width < 600 }),
      send("Emulation.setEmulatedMedia", {
        features: [{ name: "prefers-color-scheme", value: dark ? "dark" : "light" }]
      }),
      send("Emulation.setScriptExecutionDisabled", { value: !script }),
      send("Emulation.setTimezoneOverride", { timezoneId: timeZone }),
      send("Emulation.setFocusEmulationEnabled", { enabled: true })
    ])

    const evaluate = async (expression: string) => {
      const { exceptionDetails, result } = await send("Runtime.evaluate", { expression, returnByValue: true })
      if (exceptionDetails) throw new Error(exceptionDetails.exception.description)
      return result.value
    }
    const text = () => evaluate("document.body.innerText")
    /** Does something that loads a page, and waits for that page. */
    const loading = async (act: () => Promise<unknown>) =>
      void (await Promise.all([once(messages, `${sessionId} Page.loadEventFired`), act()]))

    /** Moves the mouse to the first element that the selector finds, or a later one, and gives the point. */
    const pointAt = async (selector: string, index = 0) => {
      const point = await evaluate(`{
        const element = document.querySelectorAll(${JSON.stringify(selector)})[${index}]
        element.scrollIntoView({ block: "center" })
        const [box] = element.getClientRects()
        ;({ x: box.x + box.width / 2, y: box.y + box.height / 2 })
      }`)
      await send("Input.dispatchMouseEvent", { type: "mouseMoved", ...point })
      return point
    }
    /** The second click of a double click has a `clickCount` of 2. */
    const clickAt = async (point: { x: number; y: number }, clickCount = 1) => {
      for (const type of ["mousePressed", "mouseReleased"]) {
        await send("Input.dispatchMouseEvent", { type, ...point, button: "left", clickCount })
      }
    }

    return {
      complaints,
      requests,
      send,
      evaluate,
      text,
      loading,
      go: (url: string) => loading(() => send("Page.navigate", { url })),
      close: () => call("Target.disposeBrowserContext", { browserContextId }),
      pointAt,
      clickAt,
      click: async (selector: string, index = 0) => clickAt(await pointAt(selector, index)),
      press: async (key: keyof typeof KEY_CODES) => {
        const event = { key, windowsVirtualKeyCode: KEY_CODES[key] }
        await send("Input.dispatchKeyEvent", { ...event, type: "keyDown", text: key === "Enter" ? "\r" : undefined })
        await send("Input.dispatchKeyEvent", { ...event, type: "keyUp" })
      }
    }
  }

  const close = async () => {
    child.kill()
    await closed
    rmSync(profile, { recursive: true, force: true, maxRetries: 5 })
  }
  return { open, close }
}
