// On the parent thread: one worker, from its start to its exit.
import * as Latch from "effect/Latch"
import { hasProperty } from "effect/Predicate"
import { inspect } from "node:util"
import type { Worker } from "node:worker_threads"
import type { Inbox } from "./inbox.ts"
import { LOADED, type SharedState } from "./sharedState.ts"
import { errorLine, unpack } from "./pack.ts"
import { type ToWorker, type ToParent, REPORTS_IN_FLIGHT, type Started, unwrapMessage } from "./protocol.ts"

/**
 * How long, in real milliseconds, a stopping worker may block before it is terminated. Work that the shutdown policy
 * protects, such as a run in flight, does not count.
 */
const STUCK_AFTER = 250

/** If Node cannot copy an error out of the worker, it gives an object that can only be inspected. */
const asError = (error: unknown): unknown =>
  !(error instanceof Error) && hasProperty(error, inspect.custom) ? new Error(inspect(error)) : error

/** The fields of a `ThreadCrash` or a `ThreadStartError`. */
export interface Crash {
  readonly file: string
  readonly reason: string
  readonly cause?: unknown
}

export interface WorkerEvents {
  loopStarted(settings: Started): void
  rerunFinished(scheduledAt: number, beganInPause: boolean): void
  becameIdle(call: number): void
  /** A fault has ended the worker's task. The worker then exits as it does at the end of its schedule. */
  loopFailed(fault: string): void
  /** Called after all of the worker's messages have arrived. `crash` is undefined after an orderly exit. */
  workerExited(crash: Crash | undefined): void
}

export class WorkerHandle {
  /** Opens when the worker has exited, or earlier if a stop no longer needs to wait for that. */
  readonly nothingToAwait: Latch.Latch = Latch.makeUnsafe()
  private readonly shared: SharedState
  private readonly inbox: Inbox
  private readonly events: WorkerEvents
  private worker: Worker | undefined = undefined
  private failure: { readonly cause: unknown } | undefined = undefined
  // After either of these two, the worker's exit is no crash.
  private finished: boolean = false
  private terminated: boolean = false
  private stopping: boolean = false
  private watchdog: ReturnType<typeof setInterval> | undefined = undefined

  constructor(shared: SharedState, inbox: Inbox, events: WorkerEvents) {
    this.shared = shared
    this.inbox = inbox
    this.events = events
  }

  get alive(): boolean {
    return this.worker !== undefined
  }

  launch(spawn: () => Worker): void {
    try {
      this.worker = spawn()
    } catch (cause) {
      this.failure = { cause }
      return this.exited(1)
    }
    this.worker
      .on("message", (message) => this.receive(unwrapMessage(message)))
      // Only a report holds values of the user's that may fail to arrive.
      .on("messageerror", (error) => this.receiveReport(() => this.inbox.logLostReport(error)))
      // The runner's own message may come second, and tells more.
      .on("error", (error) => (this.failure ??= { cause: asError(error) }))
      .on("exit", (code) => this.exited(code))
  }

  unref(): void {
    this.worker?.unref()
  }

  /** Tells the worker to stop. Set `STOP` in shared memory first. With `interrupt`, the run is interrupted too. */
  stop(interrupt: boolean): void {
    if (this.stopping) return
    this.stopping = true
    this.send(interrupt ? "interrupt" : "stop")
    if (!this.shared.has(LOADED)) this.terminate()
    this.watchdog = this.terminateIfStuck(interrupt)
  }

  terminate(): void {
    if (!this.terminated) void this.worker?.terminate()
    this.terminated = true
  }

  /** A worker is stuck when a whole period passes in which it neither yields nor has work that the policy protects. */
  private terminateIfStuck(interrupt: boolean): ReturnType<typeof setInterval> {
    let pulse = 0
    let hasProtectedWork = !interrupt && this.shared.busy
    return setInterval(() => {
      const isWell = hasProtectedWork || pulse !== this.shared.get("pulse")
      pulse = this.shared.get("pulse")
      hasProtectedWork = !interrupt && this.shared.busy
      if (isWell) return
      // A native call outlasts `terminate`, and the stop does not wait for it.
      if (this.terminated) this.nothingToAwait.openUnsafe()
      this.terminate()
    }, STUCK_AFTER).unref()
  }

  send(message: ToWorker): void {
    this.worker?.postMessage(message)
  }

  private receive(message: ToParent | undefined): void {
    if (message?._tag === "Report") this.receiveReport(() => this.inbox.deliver(message))
    else if (message?._tag === "Started") this.events.loopStarted(message)
    else if (message?._tag === "RerunEnded") this.events.rerunFinished(message.scheduledAt, message.beganInPause)
    else if (message?._tag === "Idle") this.events.becameIdle(message.call)
    else if (message?._tag === "Missed") this.inbox.countMissed(message.count)
    else if (message?._tag === "Fault") this.events.loopFailed(message.fault)
    else if (message?._tag === "Failed") this.failure = { cause: unpack(message.error) }
    else if (message?._tag === "Finished") this.finished = true
  }

  /** Counts a report as received. If the worker had reached the limit, this tells it that it may send more. */
  private receiveReport(handle: () => void): void {
    if (this.shared.add("reportsInFlight", -1) === REPORTS_IN_FLIGHT) this.send("sendReports")
    handle()
  }

  private exited(code: number): void {
    const { failure, inbox } = this
    clearInterval(this.watchdog)
    this.worker = undefined
    const crashed = failure !== undefined || (!this.finished && !this.terminated)
    const early = this.shared.has(LOADED) ? "" : " without calling PollingThreadRunner.run"
    const reason = failure === undefined ? `it exited with code ${code}${early}.` : errorLine(failure.cause)
    this.events.workerExited(crashed ? { file: inbox.file, reason, ...failure } : undefined)
    this.nothingToAwait.openUnsafe()
  }
}
