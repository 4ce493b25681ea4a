// For files that share a worker. What one leaves behind could fail another, depending on their order, so it fails the
// file that left it.
import { afterAll, assert, vi } from "vitest"

const listedTasks = (): Array<unknown> => [...(Reflect.get(globalThis, Symbol.for("effect-polling/registry")) ?? [])]

const globals = (): Record<string, unknown> => ({ Date, setTimeout, fetch, log: console.log, error: console.error })

const before = { tasks: new Set(listedTasks()), globals: globals() }

afterAll(() => {
  const tasks = listedTasks().filter((task) => !before.tasks.has(task))
  const faked = Object.entries(globals()).flatMap(([name, now]) => (now === before.globals[name] ? [] : [name]))
  vi.useRealTimers().restoreAllMocks()
  assert.strictEqual(tasks.length, 0, "Stop this file's tasks, or give them a PollingRegistry.layer. Tasks left")
  assert.deepStrictEqual(faked, [], "Restore the globals that this file fakes")
})
