import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { describe, expect, it } from "vitest"
import { launch, makeFolder } from "./support.ts"

describe.each([
  ["in a group", []],
  ["in the cluster", ["--cluster"]]
])("%s", { timeout: 120_000 }, (_, flags) => {
  const start = async (file: string) => {
    const program = launch("reminders.ts", [file, ...flags])
    await program.waitFor(/Type a command/)
    const type = (line: string) => program.child.stdin.write(`${line}\n`)
    const count = (text: string) => program.output().split(text).length - 1
    /** Asks for the list, and gives the latest line about a reminder. */
    const listed = (id: string) => {
      const latest = () => (
        type("list"),
        program
          .output()
          .match(new RegExp(`^${id}: .*`, "gm"))
          ?.at(-1)
      )
      return expect.poll(latest, { timeout: 30_000, interval: 250 })
    }
    const isSent = (text: string, times: number) => {
      const wanted = count(text) + times
      return expect.poll(() => count(text), { timeout: 30_000 }).toBeGreaterThanOrEqual(wanted)
    }
    const quit = async () => {
      program.child.stdin.end()
      expect(await program.exited, program.output()).toEqual({ code: 0, signal: null })
    }
    return { ...program, type, count, listed, isSent, quit }
  }

  it("a reminder is added, edited, spoilt, mended and removed while it runs", async () => {
    const { count, isSent, listed, quit, type } = await start(":memory:")
    type("set tea | 300ms | UTC | Drink tea")
    await isSent("tea: Drink tea", 2)
    type("set tea | 400ms | UTC | Drink coffee")
    await isSent("tea: Drink coffee", 2)

    type("set tea | now and then | UTC | Drink milk")
    await listed("tea").toMatch(/not usable.*now and then/)
    await isSent("tea: Drink coffee", 8)
    expect([count("tea: Drink milk"), count("cannot use the row")]).toEqual([0, 1])

    type("set tea | 1h | UTC | Drink milk")
    await listed("tea").toMatch(/every 1h.*Healthy/)
    expect(count("tea: Drink milk")).toBe(0)

    type("set tea | 300ms | UTC | Drink water")
    await isSent("tea: Drink water", 1)
    type("remove tea")
    await expect.poll(() => (type("list"), count("No reminders.")), { timeout: 30_000 }).toBeGreaterThan(0)
    await setTimeout(500)
    const sent = count("tea: Drink water")
    await setTimeout(1000)
    expect(count("tea: Drink water")).toBe(sent)
    await quit()
  })

  it("each reminder keeps to its own zone, and a restart sends what fell due and nothing else", async () => {
    const file = join(makeFolder(), "reminders.db")
    const first = await start(file)
    first.type("set tokyo | 0 9 L * * | Asia/Tokyo | Pay")
    first.type("set delhi | 0 9 L * * | Asia/Kolkata | Pay")
    first.type("set mars | 0 9 L * * | Mars/Base | Pay")
    first.type("set hourly | 1h | UTC | Stretch")
    first.type("set often | 2s | UTC | Blink")
    await first.listed("tokyo").toMatch(/next at \S+T00:00:00.*Healthy/)
    await first.listed("delhi").toMatch(/next at \S+T03:30:00.*Healthy/)
    await first.listed("mars").toMatch(/not usable.*Mars\/Base/)
    await first.listed("hourly").toMatch(/next at/)
    await first.quit()

    const second = await start(file)
    await second.waitFor(/often: Blink/)
    await second.listed("hourly").toMatch(/next at/)
    await second.quit()
    const dueAt = ({ output }: typeof first) => Date.parse(/^hourly: .*next at (\S+Z)/m.exec(output())![1]!)
    expect(Math.abs(dueAt(second) - dueAt(first))).toBeLessThan(1000)
    expect(first.count("Stretch") + second.count("Stretch")).toBe(0)
  })
})
