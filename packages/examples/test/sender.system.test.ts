import { readFileSync } from "node:fs"
import { setTimeout } from "node:timers/promises"
import { expect, it, onTestFinished } from "vitest"
import { startCollector } from "effect-polling-harness/standIns/collector"
import { launch } from "./support.ts"

const start = async (every: number, before: (batch: number) => unknown = () => {}) => {
  const received: Array<number> = []
  let batches = 0
  const collector = await startCollector(async (events) => {
    await before(++batches)
    received.push(...events)
  })
  onTestFinished(collector.close)
  return { received, sender: launch("sender.ts", [], { env: { COLLECTOR: collector.url, SEND_EVERY: `${every}` } }) }
}

const recorded = (output: string) => Array.from(output.matchAll(/recorded (\d+)/g), ([, event]) => Number(event))

it("sends at SIGTERM what came since its last run", async () => {
  const { received, sender } = await start(3_600_000)
  await sender.waitFor(/recorded 3/)
  expect(received).toEqual([])
  sender.child.kill("SIGTERM")
  expect(await sender.exited).toEqual({ code: 0, signal: null })
  expect(received).toEqual(recorded(sender.output()))
})

it("loses and repeats nothing when a batch is refused, and SIGTERM comes while the next is on its way", async () => {
  const { received, sender } = await start(100, async (batch) => {
    if (batch === 1) throw new Error("busy")
    if (batch > 2) return
    await sender.waitFor(new RegExp(`recorded ${recorded(sender.output()).length + 1}`))
    sender.child.kill("SIGTERM")
    await setTimeout(200)
  })
  expect(await sender.exited).toEqual({ code: 0, signal: null })
  expect(sender.output()).toContain("The collector answered 503")
  expect(received).toEqual(recorded(sender.output()))
})

it("starts a collector of its own, and imports nothing from effect", async () => {
  const sender = launch("sender.ts", [], { env: { COLLECTOR: undefined, SEND_EVERY: "3600000" } })
  await sender.waitFor(/recorded 2/)
  sender.child.kill("SIGINT")
  expect(await sender.exited).toEqual({ code: 0, signal: null })
  expect(sender.output()).toContain(`received ${recorded(sender.output())}\nStopped, with 0 of`)
  for (const file of ["sender.ts", "../../harness/src/standIns/collector.ts"]) {
    expect(readFileSync(new URL(`../src/${file}`, import.meta.url), "utf8")).not.toMatch(/from "@?effect["/]/)
  }
})
