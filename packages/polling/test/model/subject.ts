// The user's side of one task: its runs and its `onFailure`, which write what they see into the trace.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { type PollingTask, TaskChecker } from "../../src/index.ts"
import type { Machine } from "./machine.ts"
import { type Result, toOutcome, toSchedule } from "./options.ts"
import type { Call, Spec, Work } from "./program.ts"
import { Source } from "./source.ts"
import type { Event } from "./trace.ts"

export interface Host {
  readonly machine: Machine
  readonly tick: number
  readonly trace: Array<Event>
  /** Guarantees that were seen broken. */
  readonly faults: Array<string>
  perform(call: Call, inside: Subject): Effect.Effect<unknown>
}

export class Subject {
  readonly id: number
  readonly slot: number
  readonly source: Source | undefined
  handle: PollingTask.PollingTask<Result> | undefined = undefined
  exposed: "interruptible" | "abandonable" | undefined = undefined
  runs = 0
  /** The checker of the work in flight, and its signal if the work listens. */
  private checker: TaskChecker.TaskChecker | undefined = undefined
  private signal: AbortSignal | undefined = undefined
  private lastScope: Scope.Scope | undefined = undefined
  private handled = 0
  private readonly spec: Spec
  private readonly host: Host

  constructor(host: Host, id: number, slot: number, spec: Spec) {
    this.host = host
    this.id = id
    this.slot = slot
    this.spec = spec
    this.source = spec.wakeOn && new Source(id, spec.wakeOn, host.machine, host.trace)
  }

  /** Its first step is the one that marks the run's beginning, so that no preemption can come between the two. */
  get task(): Effect.Effect<Result, string, Scope.Scope> {
    return Effect.withFiber((fiber) => {
      this.host.trace.push({ is: "run", task: this.id })
      if (!Context.get(fiber.context, TaskChecker.TaskChecker).isRunning()) {
        this.host.faults.push(`a run of task ${this.id} began after the stop signal`)
      }
      this.expectScopeClosed()
      this.lastScope = Context.getUnsafe(fiber.context, Scope.Scope)
      const work = this.spec.runs[this.runs++] ?? { takes: 4 * this.host.tick }
      return this.work(work, fiber, work.finalizer)
    })
  }

  get options() {
    const { initialDelay: delay, named, onFailure, pace, timeout } = this.spec
    const { machine, trace } = this.host
    return {
      schedule: toSchedule(pace, machine, () => this.runs),
      ...(timeout === undefined ? {} : { timeout }),
      name: named && "model",
      wakeOn: this.source?.stream,
      initialDelay: delay?.slow === undefined ? delay?.millis : Effect.as(machine.sleep(delay.slow), delay.millis),
      onFailure:
        onFailure &&
        (() => {
          trace.push({ is: "onFailure", task: this.id })
          // Only the first makes the call: a `runNow` in every one could go on for ever.
          const { call: _, ...quiet } = onFailure
          return this.work(this.handled++ === 0 ? onFailure : quiet, Fiber.getCurrent()!, undefined)
        })
    }
  }

  get told(): boolean | undefined {
    return this.checker && !this.checker.isRunning()
  }

  /** `state` is the task's, where that is known. */
  checkAtRest(state: string | undefined): void {
    if (state !== undefined && state !== "running" && state !== "stopping") this.expectScopeClosed()
    if (this.checker !== undefined && this.signal?.aborted === this.checker.isRunning()) {
      this.host.faults.push(`the checker of task ${this.id} disagrees with its signal`)
    }
    if (this.source?.inbox?.length) this.host.faults.push(`nobody reads the Stream of task ${this.id}`)
  }

  private expectScopeClosed(): void {
    if (this.lastScope === undefined || this.lastScope.state._tag === "Closed") return
    this.host.faults.push(`the scope of an ended run of task ${this.id} is open`)
  }

  private work(work: Work, fiber: Fiber.Fiber<unknown, unknown>, finalizerTakes: number | undefined) {
    const { faults, machine, trace } = this.host
    if (this.checker !== undefined) faults.push(`two runs of task ${this.id} overlap`)
    this.checker = Context.get(fiber.context, TaskChecker.TaskChecker)
    this.signal = work.listens && this.checker.signal
    let finalizer = false
    let finished = false
    fiber.addObserver((exit) => {
      this.checker = this.exposed = undefined
      const outcome = toOutcome(exit)
      const own = outcome !== "interrupt" || (finished && work.ends === "interrupt")
      const cut = own ? undefined : work.manner === "abandonable" ? "signal" : "interruption"
      trace.push({ is: "exit", task: this.id, outcome, cut, finalizer })
    })

    let effect: Effect.Effect<Result, string, Scope.Scope> = Effect.suspend(() => {
      finished = true
      if (work.ends === "die") throw new TypeError("died")
      return work.ends === "fail" ? Effect.fail("failed") : work.ends ? Effect.interrupt : Effect.succeed(work.value)
    })
    if (work.takes !== undefined) effect = Effect.andThen(this.pass(work.takes, work.manner), effect)
    if (work.call !== undefined) effect = Effect.andThen(this.host.perform(work.call, this), effect)
    if (finalizerTakes !== undefined) {
      const release = Effect.map(machine.sleep(finalizerTakes), () => trace.push({ is: "finalized", task: this.id }))
      const acquire = Effect.sync(() => (finalizer = true))
      effect = Effect.andThen(
        Effect.acquireRelease(acquire, () => release),
        effect
      )
    }
    return effect
  }

  private pass(millis: number, manner: Work["manner"]): Effect.Effect<void> {
    const { machine } = this.host
    if (manner === "uninterruptible") return Effect.uninterruptible(machine.sleep(millis))
    const sleep = Effect.suspend(() => {
      this.exposed = manner === "abandonable" ? manner : "interruptible"
      return machine.sleep(millis)
    })
    if (manner !== "stubborn") return manner === "abandonable" ? TaskChecker.interruptOnStop(sleep) : sleep
    return Effect.onInterrupt(sleep, () => {
      this.exposed = undefined
      return machine.sleep(4 * this.host.tick)
    })
  }
}
