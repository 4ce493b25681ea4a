// The user's side of one task: its runs and its `onFailure`, which write what they see into the trace.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { type PollingTask, TaskChecker } from "../../src/index.ts"
import { EPOCH, type Machine } from "./machine.ts"
import { type Result, toOutcome, toSchedule } from "./options.ts"
import type { Call, Spec, Work } from "./program.ts"
import { Source } from "./source.ts"
import type { Event, Rest } from "./trace.ts"

export interface Host {
  readonly machine: Machine
  readonly tick: number
  readonly hasEdits: boolean
  readonly trace: Array<Event>
  /** Guarantees that were seen broken. */
  readonly faults: Array<string>
  perform(call: Call, inside: Subject): Effect.Effect<unknown>
}

interface InFlight {
  readonly checker: TaskChecker.TaskChecker
  /** Taken if the work listens. */
  readonly signal: AbortSignal | undefined
  exposed?: Rest["exposed"][number]
}

export class Subject {
  readonly id: number
  readonly slot: number
  readonly spec: Spec
  readonly source: Source | undefined
  handle: PollingTask.PollingTask<Result> | undefined = undefined
  runs = 0
  /** What its newest run was for. */
  scheduledAt: number | undefined = undefined
  /** The newest work, until it ends. An `onFailure` that was cut off may go on beside it. */
  private current: InFlight | undefined = undefined
  private works = 0
  private lastScope: Scope.Scope | undefined = undefined
  private handled = 0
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
      const checker = Context.get(fiber.context, TaskChecker.TaskChecker)
      this.scheduledAt = checker.scheduledAt! - EPOCH
      this.host.trace.push({ is: "run", task: this.id, scheduledAt: this.scheduledAt })
      if (!checker.isRunning()) {
        this.host.faults.push(`a run of task ${this.id} began after the stop signal`)
      }
      this.expectScopeClosed()
      this.lastScope = Context.getUnsafe(fiber.context, Scope.Scope)
      const work = this.spec.runs[this.runs++] ?? { takes: 4 * this.host.tick }
      return this.work(work, fiber, work.finalizer)
    })
  }

  get options() {
    const { initialDelay: delay, named, onFailure, pace, ranAgo, timeout } = this.spec
    const { machine, trace } = this.host
    return {
      schedule: toSchedule(pace, machine, () => this.runs),
      ...(timeout === undefined ? {} : { timeout }),
      name: named && `task ${this.id}`,
      lastRunAt: ranAgo === undefined ? undefined : EPOCH + machine.now - ranAgo,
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
    // To an edit, a run that has asked is one that was cut short. So some runs are left in peace.
    if (this.current === undefined || (this.host.hasEdits && this.current.signal === undefined)) return undefined
    return !this.current.checker.isRunning()
  }

  get aborted(): boolean | undefined {
    return this.current?.signal?.aborted
  }

  get exposed(): InFlight["exposed"] {
    return this.current?.exposed
  }

  /** `state` is the task's, where that is known. */
  checkAtRest(state: string | undefined): void {
    if (state !== undefined && state !== "running" && state !== "stopping") this.expectScopeClosed()
    if (this.source?.inbox?.length) this.host.faults.push(`nobody reads the Stream of task ${this.id}`)
  }

  private expectScopeClosed(): void {
    if (this.lastScope === undefined || this.lastScope.state._tag === "Closed") return
    this.host.faults.push(`the scope of an ended run of task ${this.id} is open`)
  }

  private work(work: Work, fiber: Fiber.Fiber<unknown, unknown>, finalizerTakes: number | undefined) {
    const { machine, trace } = this.host
    const checker = Context.get(fiber.context, TaskChecker.TaskChecker)
    const self: InFlight = (this.current = { checker, signal: work.listens && checker.signal })
    const number = ++this.works
    let finalizer = false
    let finished = false
    fiber.addObserver((exit) => {
      if (this.current === self) this.current = undefined
      const outcome = toOutcome(exit)
      const own = outcome !== "interrupt" || (finished && work.ends === "interrupt")
      const cut = own ? undefined : work.manner === "abandonable" ? "signal" : "interruption"
      trace.push({
        is: "exit",
        task: this.id,
        work: number,
        outcome,
        hasInterrupt: Exit.hasInterrupts(exit),
        cut,
        finalizer
      })
    })

    let effect: Effect.Effect<Result, string, Scope.Scope> = Effect.suspend(() => {
      finished = true
      if (work.ends === "die") throw new TypeError("died")
      return work.ends === "fail" ? Effect.fail("failed") : work.ends ? Effect.interrupt : Effect.succeed(work.value)
    })
    if (work.takes !== undefined) effect = Effect.andThen(this.pass(self, work.takes, work.manner), effect)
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

  private pass(self: InFlight, millis: number, manner: Work["manner"]): Effect.Effect<void> {
    const { machine } = this.host
    if (manner === "uninterruptible") return Effect.uninterruptible(machine.sleep(millis))
    const sleep = Effect.suspend(() => {
      self.exposed = manner === "abandonable" ? manner : "interruptible"
      return machine.sleep(millis)
    })
    if (manner !== "stubborn") return manner === "abandonable" ? TaskChecker.interruptOnStop(sleep) : sleep
    return Effect.onInterrupt(sleep, () => {
      self.exposed = undefined
      return machine.sleep(4 * this.host.tick)
    })
  }
}
