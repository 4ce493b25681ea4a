// Tasks whose synchronous runs wake one another, in chains and cycles. Their traces are far too long for the search,
// so a simpler reference judges them: every wake-up is followed by a run, and no run comes without one.
import { assert, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { PollingGroup, PollingTask } from "../../src/index.ts"
import { Machine } from "./machine.ts"
import { Random } from "./random.ts"
import { Source } from "./source.ts"

/** The wake-ups of one case. A cycle would go on for ever. */
const WAKE_UPS = 4500

/** The rest of one of the library's slices of 1,024 runs, all of the next, and the tasks that come back from a yield. */
const MOST_IN_A_TURN = 2100

const play = (seed: number, size: number, concurrency: number | undefined, percentPushed: number): void => {
  const random = new Random(seed)
  const machine = new Machine({ steps: [] })
  const alone = concurrency === undefined && random.chance(50)
  const handles: Array<PollingTask.PollingTask> = []
  const unanswered = new Set<number>()
  let [left, inTurn, mostInTurn, unasked] = [WAKE_UPS, 0, 0, 0]

  const nodes = Array.from({ length: size }, (_, id) => ({
    next: [(id + 1) % size, ...random.list(0, size > 10 ? 0 : 1, () => random.below(size))],
    source: random.chance(percentPushed) ? new Source(id, { starts: [] }, machine, []) : undefined
  }))
  const wake = (id: number): Effect.Effect<void> =>
    Effect.suspend(() => {
      if (left-- <= 0) return Effect.void
      unanswered.add(id)
      const { source } = nodes[id]!
      return source === undefined ? PollingTask.runNow(handles[id]!) : Effect.sync(() => source.push("element"))
    })
  const run = (id: number): Effect.Effect<void> =>
    Effect.suspend(() => {
      if (handles.length < size) return Effect.void
      mostInTurn = Math.max(mostInTurn, ++inTurn)
      // An element that is still in its Stream when a run begins asks for another.
      if (!unanswered.delete(id) && nodes[id]!.source === undefined) unasked++
      return Effect.forEach(nodes[id]!.next, wake, { discard: true })
    })

  const program = Effect.gen(function* () {
    const group = yield* PollingGroup.make<number>({ concurrency })
    for (const [id, { source }] of nodes.entries()) {
      const options = { schedule: Infinity, wakeOn: source?.stream }
      handles.push(yield* alone ? PollingTask.make(run(id), options) : PollingGroup.add(group, id, run(id), options))
    }
    yield* wake(0)
    yield* Effect.never
  })
  const owner = Effect.runForkWith(machine.context)(Effect.scoped(program))
  // As in the event loop, what is scheduled during a turn waits for the next.
  for (; machine.ready.length > 0; inTurn = 0) for (const step of machine.ready.splice(0)) step()
  const states = new Set(handles.map((handle) => Effect.runSync(PollingTask.status(handle)).state))
  owner.interruptUnsafe()
  machine.settle()

  const label = `seed ${seed}, ${size} tasks`
  assert.isAtMost(mostInTurn, MOST_IN_A_TURN, `${label}: runs in one turn of the event loop`)
  assert.deepStrictEqual(
    { finished: left < 0, unanswered: [...unanswered], unasked, states: [...states], fibers: machine.fibers },
    { finished: true, unanswered: [], unasked: 0, states: ["sleeping"], fibers: 0 },
    label
  )
}

it("tasks that wake one another in cycles lose no wake-up, and let the event loop turn", () => {
  for (let seed = 0; seed < 15; seed++) play(seed, 1 + (seed % 5), [undefined, 1, 2][seed % 3], 30)
})

it("a chain of 2,000 tasks does not overflow the stack", () => {
  play(0, 2000, undefined, 0)
  play(0, 2000, undefined, 100)
  play(0, 2000, 1, 0)
})
