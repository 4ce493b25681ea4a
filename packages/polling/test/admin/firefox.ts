// Headless Firefox, driven through WebDriver BiDi on loopback.
import { program } from "effect-polling-harness/needs"
import { spawn } from "node:child_process"
import { EventEmitter, once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { createInterface } from "node:readline"

/** It looks up no name, so it reaches only the addresses that a test gives it. */
const PREFERENCES = {
  "network.dns.disabled": true,
  "network.trr.mode": 5,
  "network.proxy.type": 0,
  "network.captive-portal-service.enabled": false,
  "network.connectivity-service.enabled": false,
  "browser.region.update.enabled": false,
  "datareporting.policy.dataSubmissionEnabled": false,
  "dom.push.connection.enabled": false,
  "extensions.update.enabled": false,
  "media.gmp-manager.updateEnabled": false
}

export const launchFirefox = () => {
  const profile = mkdtempSync(join(tmpdir(), "effect-polling-firefox-"))
  const lines = Object.entries(PREFERENCES).map(([name, value]) => `user_pref("${name}", ${value});`)
  writeFileSync(join(profile, "user.js"), lines.join("\n"))
  const flags = ["--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0"]
  const env = { PATH: process.env["PATH"], HOME: profile, TZ: "UTC", MOZ_CRASHREPORTER_DISABLE: "1" }
  const child = spawn(program("firefox"), flags, { env, stdio: ["ignore", "ignore", "pipe"] })
  const exited = once(child, "exit")

  const address = async () => {
    for await (const line of createInterface(child.stderr)) {
      const found = /listening on (ws:\/\/127\.0\.0\.1:\d+)/.exec(line)
      if (found !== null) return found[1]
    }
    throw new Error("Firefox has ended before it could be driven")
  }

  /** Its one tab. `complaints` has the errors of the page's script. */
  const open = async () => {
    const socket = new WebSocket(`${await address()}/session`)
    child.stderr.resume()
    await once(socket, "open")
    const [answers, complaints] = [new EventEmitter(), []]
    socket.addEventListener("message", ({ data }) => {
      const message = JSON.parse(data)
      if (message.params?.level === "error") complaints.push(message.params.text)
      answers.emit(String(message.id), message)
    })
    let lastId = 0
    const call = async (method: string, params = {}) => {
      socket.send(JSON.stringify({ id: ++lastId, method, params }))
      const [{ message, result }] = await once(answers, String(lastId))
      if (result === undefined) throw new Error(`${method}: ${message}`)
      return result
    }
    await call("session.new", { capabilities: {} })
    await call("session.subscribe", { events: ["log.entryAdded"] })
    const { context } = await call("browsingContext.create", { type: "tab" })
    const evaluate = async (expression: string) =>
      (await call("script.evaluate", { expression, target: { context }, awaitPromise: false })).result

    return {
      complaints,
      go: (url: string) => call("browsingContext.navigate", { context, url, wait: "complete" }),
      text: async (): Promise<string> => (await evaluate("document.body.innerText")).value,
      click: async (selector: string, clicks = 1) => {
        const element = await evaluate(`document.querySelector(${JSON.stringify(selector)})`)
        const press = ["pointerDown", "pointerUp"].map((type) => ({ type, button: 0 }))
        const move = { type: "pointerMove", x: 0, y: 0, origin: { type: "element", element } }
        const actions = [move, ...Array.from({ length: clicks }, () => press).flat()]
        await call("input.performActions", { context, actions: [{ type: "pointer", id: "mouse", actions }] })
      }
    }
  }

  const close = async () => {
    child.kill()
    await exited
    rmSync(profile, { recursive: true, force: true, maxRetries: 5 })
  }
  return { open, close }
}
