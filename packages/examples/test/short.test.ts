import { assert, it } from "vitest"
import { launch } from "./support.ts"

const printedBy = async (example: string) => {
  const { exited, output } = launch(example)
  assert.deepStrictEqual(await exited, { code: 0, signal: null }, output())
  return output().trim()
}

const exact = {
  "heartbeat.ts": ["beat 1", "beat 2", "beat 3", "stopped"],
  "checker.ts": [
    "uploaded file-1.txt",
    "uploaded file-2.txt",
    "closing the scope",
    "uploaded file-3.txt",
    "left 97 files for next time",
    "stopped"
  ],
  "interval-source.ts": ["poll", "next in 200ms", "poll", "next in 100ms", "poll", "next in 75ms", "poll"],
  "tenants.ts": [
    "sync acme",
    "sync globex",
    "polling: acme, globex",
    "sync initech",
    "polling: acme, globex, initech",
    "polling: initech",
    "stopped"
  ]
}

for (const [example, lines] of Object.entries(exact)) {
  it(`${example} prints its story and exits`, async () => {
    assert.deepStrictEqual((await printedBy(example)).split("\n"), lines)
  })
}

it("fire-and-forget.ts polls while it works, and exits by itself", async () => {
  assert.match(await printedBy("fire-and-forget.ts"), /^(sample\n)+work done; nothing to stop(\nsample)*$/)
})

it("watchdog.ts closes at once, and the watchdog then reports the run and interrupts it", async () => {
  assert.match(
    await printedBy("watchdog.ts"),
    /^run begins\nscope closed\n.*ERROR[^]*"export" did not stop within 300ms[^]*\nrun interrupted$/
  )
})
