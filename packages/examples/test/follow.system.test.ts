import { spawn } from "node:child_process"
import { once } from "node:events"
import * as fs from "node:fs"
import { createServer, type RequestListener } from "node:http"
import type { AddressInfo } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { afterAll, expect, it, onTestFinished } from "vitest"
import { launch } from "./support.ts"

const folder = fs.mkdtempSync(join(tmpdir(), "follow-"))
afterAll(() => fs.rmSync(folder, { recursive: true }))

const save = (name: string, text: string) => {
  fs.writeFileSync(join(folder, `${name}.new`), text)
  fs.renameSync(join(folder, `${name}.new`), join(folder, name))
  return join(folder, name)
}

const serve = async (listener: RequestListener) => {
  const server = createServer(listener)
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
  onTestFinished(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`
}

const sample = (extension: string) => fileURLToPath(new URL(`../samples/settings.${extension}`, import.meta.url))
const CLEAN = { code: 0, signal: null }

it("follows the sample, says which file to edit, and exits 0 after --for", async () => {
  const run = launch("follow.ts", ["--for", "100 millis"])
  expect(await run.exited).toEqual(CLEAN)
  expect(run.output()).toContain(`Following ${sample("json")}. Edit it`)
  expect(run.output()).toContain('"greeting": "Grüße from the café"')
})

it.each(["yaml", "toml"])("reads the %s sample as it reads the JSON one", async (extension) => {
  const run = launch("follow.ts", [sample(extension), "--for", "0 seconds"])
  expect(await run.exited).toEqual(CLEAN)
  expect(JSON.parse(/^\{.*^\}/ms.exec(run.output())![0])).toEqual(JSON.parse(fs.readFileSync(sample("json"), "utf8")))
})

it("prints each change once, warns of a broken file, and takes its rate from the content", async () => {
  save("my.yml", "pollingRateSeconds: 0.05\nstep: one")
  const run = launch("follow.ts", ["my.yml"], { env: { INIT_CWD: folder } })
  await run.waitFor(/"one"/)
  save("my.yml", "pollingRateSeconds: soon")
  // Three polls would take 30 seconds at the default rate.
  const began = performance.now()
  await run.waitFor(/(Warning: Cannot load .*my\.yml.*pollingRateSeconds.*Keeping the last good content\.\n){3}/)
  expect(performance.now() - began).toBeLessThan(15_000)
  save("my.yml", "pollingRateSeconds: 0.05\nstep: two")
  await run.waitFor(/"two"/)
  expect(run.output().match(/"step": "\w+"/g)).toEqual(['"step": "one"', '"step": "two"'])
})

it.each(["SIGINT", "SIGTERM"] as const)("%s ends an hour's sleep, and it says how long that took", async (signal) => {
  const run = launch("follow.ts", [save(`${signal}.json`, '{"pollingRateSeconds": 3600}')])
  await run.waitFor(/3600/)
  run.child.kill(signal)
  expect(await run.exited).toEqual(CLEAN)
  expect(run.output()).toMatch(/Stopped in \d+\.\d ms\./)
})

it("follows a URL with conditional requests, goes back to 10 seconds without a rate, and hides the query", async () => {
  const asked: Array<string | undefined> = []
  const origin = await serve((request, response) => {
    const count = asked.push(request.headers["if-none-match"])
    if (count === 2) response.writeHead(304).end()
    else response.writeHead(200, { etag: '"a"' }).end(count === 1 ? "pollingRateSeconds = 0" : "last = true")
  })
  const run = launch("follow.ts", [`${origin}/settings?token=hunter2`, "--format", "toml"])
  await run.waitFor(/"last"/)
  await new Promise((resolve) => setTimeout(resolve, 300))
  expect(asked).toEqual([undefined, '"a"', '"a"'])
  expect(run.output()).toContain(`Following ${origin}/settings.`)
  expect(run.output()).not.toContain("hunter2")
})

it.skipIf(process.platform === "win32")("under npm, stops when the shell that started it has been ended", async () => {
  const program = fileURLToPath(new URL("../src/follow.ts", import.meta.url))
  // The command after it keeps the shell from replacing itself, and --for ends it should the test fail.
  const shell = spawn("sh", ["-c", '"$0" "$1" --for "90 seconds"; true', process.execPath, program], {
    env: { ...process.env, npm_lifecycle_event: "start" }
  })
  let errors = ""
  shell.stderr.on("data", (chunk) => (errors += chunk))
  shell.stdout.once("data", () => shell.kill("SIGTERM"))
  await once(shell, "close")
  expect(errors).toContain("Stopped in")
})

it("stops while its first request is unanswered", async () => {
  const run: ReturnType<typeof launch> = launch("follow.ts", [await serve(() => run.child.kill("SIGTERM"))])
  expect(await run.exited).toEqual(CLEAN)
  expect(run.output()).toMatch(/^Stopped in/)
})

it.each([
  ["a missing file", () => ["missing.json"], /missing\.json: there is no such file/],
  ["a broken file", () => [save("broken.json", '{\n"a": }')], /broken\.json: it is not valid JSON at line 2/],
  ["a bad duration", () => ["--for", "30s"], /--for: "30s".*"10 minutes"/]
])("%s at the start is one line and exit 1", async (_, args, message) => {
  const run = launch("follow.ts", args(), { cwd: folder })
  expect((await run.exited).code).toBe(1)
  expect(run.output().trimEnd().split("\n")).toEqual([expect.stringMatching(message)])
})

it("explains itself with --help", async () => {
  const run = launch("follow.ts", ["--help"])
  expect(await run.exited).toEqual(CLEAN)
  expect(run.output()).toMatch(/--for.*--format.*pollingRateSeconds/s)
})
