// Tasks outside the program, which bring the library into states that a few small tasks would never reach.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scheduler from "effect/Scheduler"
import * as Scope from "effect/Scope"
import { PollingTask } from "../../src/index.ts"
import { Machine } from "./machine.ts"

/** Calls `work` from a synchronous run on the machine's Clock. If it moves the time, that run has held the thread. */
export const inRun = (machine: Machine, work: () => void): void => {
  const context = Context.add(machine.context, Scheduler.PreventSchedulerYield, true)
  Effect.runForkWith(context)(Effect.scoped(PollingTask.make(Effect.sync(work), { schedule: Infinity })))
}

/** Calls `work` from the last of `length` synchronous runs, each of which has woken the next. */
export const atEndOfChain = (length: number, work: () => void): void => {
  const machine = new Machine({ steps: [] })
  const chain = Effect.gen(function* () {
    let run = Effect.sync(work)
    for (let made = 0; made < length; made++) {
      run = PollingTask.runNow(yield* PollingTask.make(run, { schedule: Infinity, initialDelay: Infinity }))
    }
    yield* run
  })
  const scope = Scope.makeUnsafe()
  for (const step of [Scope.provide(chain, scope), Scope.close(scope, Exit.void)]) {
    Effect.runForkWith(machine.context)(step)
    machine.settle()
  }
}
