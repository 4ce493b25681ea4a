// The hosts that keep a task in memory.
import { Context, Effect, Exit, Option, Scope } from "effect"
import { EventEmitter, on } from "node:events"
import { PolledValue, PollingGroup, PollingPromise, PollingRegistry, PollingTask } from "../../src/index.ts"
import type { Host } from "./host.ts"
import { EPOCH } from "./machine.ts"
import { MINUTE, type ScheduleSpec, toSchedule } from "./program.ts"
import { NAME, type Stage } from "./stage.ts"

/** A process with one scope. */
const open = (stage: Stage) => {
  const scope = Scope.makeUnsafe()
  const services = Context.add(stage.process(), Scope.Scope, scope)
  return { services, stop: () => stage.run(services, Scope.close(scope, Exit.void), true) }
}

const optionsOf = (stage: Stage, spec = stage.program.schedule) => ({
  ...stage.options(spec),
  name: NAME,
  shutdown: stage.shutdown
})

const rescheduled = (make: (stage: Stage) => Effect.Effect<PollingTask.PollingTask, never, Scope.Scope>): Host => ({
  ways: ["reschedule"],
  start: async (stage) => {
    const { services, stop } = open(stage)
    const task = await stage.run(services, make(stage))
    return { services, stop, handOver: ({ to }) => stage.run(services, PollingTask.reschedule(task, toSchedule(to))) }
  }
})

export const task = rescheduled((stage) => PollingTask.make(stage.task, optionsOf(stage)))

export const value = rescheduled((stage) =>
  Effect.map(PolledValue.make(stage.task, { ...optionsOf(stage), initial: { more: false } }), (made) => made.task)
)

export const group: Host = {
  ways: ["edit"],
  key: "key",
  start: async (stage) => {
    const { services, stop } = open(stage)
    const made = await stage.run(services, PollingGroup.make({ name: NAME, shutdown: stage.shutdown }))
    let edits = 0
    const edit = (spec: ScheduleSpec) => {
      const entry = () => ({ task: stage.task, ...stage.options(spec) })
      // It returns when the old task has ended, and the program's steps go on meanwhile.
      return stage.run(services, Effect.forkDetach(PollingGroup.reconcileBy(made, [edits++], () => "key", entry)))
    }
    await edit(stage.program.schedule)
    return { services, stop, handOver: ({ to }) => edit(to) }
  }
}

export const lastRunAt: Host = {
  ways: ["restart"],
  tellsOnlyTime: true,
  start: async (stage) => {
    let process = open(stage)
    await stage.run(process.services, PollingTask.make(stage.task, optionsOf(stage)))
    return {
      get services() {
        return process.services
      },
      stop: () => process.stop(),
      handOver: async ({ to }) => {
        await process.stop()
        process = open(stage)
        const options = { ...optionsOf(stage, to), initialDelay: undefined }
        const time = EPOCH + stage.trace.runs.at(-1)!.end
        await stage.run(process.services, PollingTask.make(stage.task, { ...options, lastRunAt: time }))
      }
    }
  }
}

export const promise: Host = {
  ways: ["reschedule"],
  usesPromises: true,
  countsGlobally: true,
  start: async (stage) => {
    const { machine, program, trace } = stage
    // A poller has no services of the test's, so it is in the default registries.
    const services = machine.process()
    const pushes = new EventEmitter()
    stage.listeners.add(() => pushes.emit("push"))

    // A promise does not see its span, so the history gives the trigger and the outcome.
    const noteLastRun = () => {
      const last = Option.getOrUndefined(Effect.runSync(Effect.option(PollingRegistry.inspect(NAME))))?.lastRun
      if (last && !stage.inFlight) Object.assign(trace.runs.at(-1)!, { trigger: last.trigger, outcome: last.outcome })
    }
    const body = async ({ cutOff, isRunning, scheduledAt, signal }: PollingPromise.RunChecker) => {
      noteLastRun()
      const run = stage.beginRun(scheduledAt)
      const { fails, more = false, retryAfter, takes = 0, watches } = run.spec
      const cut = watches === "awaitStop" ? signal : cutOff
      const half = () =>
        new Promise<void>((resolve, reject) => {
          machine.setTimer(resolve, (takes * MINUTE) / 2)
          cut.addEventListener("abort", () => reject(cut.reason))
        })
      try {
        run.unfinished = true
        if (takes > 0) await half()
        if (takes > 0 && watches === "isRunning" && !isRunning()) return { more: false }
        if (takes > 0) await half()
        run.unfinished = false
      } finally {
        run.end = machine.now
      }
      if (fails) throw { retryAfter }
      return { more }
    }

    const release = machine.fakeGlobals((text) => / (WARN|ERROR) /.test(text) && stage.log(text))
    const wakeOn = program.wakeOn && ((signal: AbortSignal) => on(pushes, "push", { signal }))
    const poller = PollingPromise.start(body, { ...optionsOf(stage), wakeOn, onFailure: () => {} })
    const call = (method: () => Promise<void>, takesTime?: true) =>
      stage.run(services, Effect.promise(method), takesTime)
    return {
      services,
      release,
      handOver: ({ to }) => call(() => poller.reschedule(toSchedule(to))),
      stop: () => (noteLastRun(), call(poller.cancel, true))
    }
  }
}
