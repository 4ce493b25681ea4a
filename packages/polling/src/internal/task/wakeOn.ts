// Reads the `wakeOn` Stream for the life of a task.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { inWords } from "../options/show.ts"
import { withHeadStart } from "../runtime/headStart.ts"
import { RestartPause } from "../runtime/restartPause.ts"
import { applyPush } from "./nextRun.ts"
import type { AnyEffect } from "./hooks.ts"
import type { Task } from "./state.ts"
import { UserCode } from "./userCode.ts"

/** The `wakeOn` option as a function. It runs `push` for each element, until the source ends or fails. */
export type PushSource = (push: Effect.Effect<void>) => AnyEffect

/** A Stream that was started again and has not failed within this time is taken to be listening. */
const LISTENING_AFTER = 1000

export const startWakeOnReader = (task: Task, pushSource: PushSource): void => {
  let heard = false
  const push = Effect.sync(() => {
    heard = true
    task.notePush()
    task.failOnThrow(() => applyPush(task))
    task.wake()
  })
  const read = Effect.suspend(() => pushSource(push))
  // Pushes that came while nobody listened are gone. One run makes up for them, once none can be missed any more.
  const catchUp = Effect.flatMap(Effect.sleep(LISTENING_AFTER), () => (heard ? Effect.void : push))
  const readAgain = Effect.raceFirst(read, Effect.andThen(catchUp, Effect.never))

  const listening = Effect.gen(function* () {
    const pauses = new RestartPause()
    for (let pause = 0; ;) {
      heard = false
      const since = task.timers.monotonic()
      const exit = yield* Effect.exit(pause === 0 ? read : readAgain)
      if (exit._tag === "Success" && pause > 0 && !heard) yield* push
      // A task that stops with others is marked some steps before its Stream is interrupted.
      if (exit._tag === "Success" || task.stopping) return
      pause = pauses.after(task.timers.since(since))
      const line = `Polling wakeOn failed; starting it again in ${inWords(pause)}`
      yield* Effect.ignoreCause(Effect.setContext(Effect.logWarning(line, exit.cause), task.logContext()))
      yield* Effect.sleep(pause)
    }
  })

  const code = new UserCode(task)
  task.setWakeOnReader(code)
  // A Stream such as `mergeAll` subscribes in a fiber of its own, which must come before the first run too.
  const fiber = withHeadStart(task.userContext(), (context) => code.fork(listening, context))
  fiber.addObserver((exit) => {
    code.markEnded()
    // Only the Clock can get a defect past the loop above.
    if (exit._tag === "Failure" && !task.stopping) task.serviceThrew(Cause.die(Cause.squash(exit.cause)))
  })
}
