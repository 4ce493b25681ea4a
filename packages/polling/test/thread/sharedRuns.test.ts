import { expect, it, onTestFinished, vi } from "vitest"
import { SharedRuns } from "../../src/internal/thread/sharedRuns.ts"

it("a reader that the writer laps begins again, and so gets no mix of old and new runs", () => {
  const writer = new SharedRuns()
  let count = 0
  const add = (runs: number) => {
    for (let i = 0; i < runs; i++) {
      writer.add({ scheduledAt: ++count, startedAt: 0, duration: 0, outcome: "success", trigger: "schedule" })
    }
  }
  add(20)
  const { toString } = Buffer.prototype
  const spy = vi.spyOn(Buffer.prototype, "toString").mockImplementationOnce(function (this: Buffer, ...args) {
    add(25)
    return toString.apply(this, args)
  })
  onTestFinished(() => spy.mockRestore())
  const times = new SharedRuns(writer.buffer).recent.map(({ scheduledAt }) => scheduledAt)
  expect(times).toStrictEqual(Array.from({ length: 20 }, (_, age) => 45 - age))
})
