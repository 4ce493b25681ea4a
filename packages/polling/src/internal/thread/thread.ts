// On the parent thread: one worker, from its start to its exit.
import * as Latch from "effect/Latch"
import { hasProperty } from "effect/Predicate"
import { inspect } from "node:util"
import type { Worker } from "node:worker_threads"
import type { Inbox } from "./inbox.ts"
import { LOADED, type SharedState } from "./sharedState.ts"
import { describe, unpack } from "./pack.ts"
import { type Command, type Notice, REPORTS_KEPT, type Started, unseal } from "./protocol.ts"

/** How long, in real milliseconds, a stopping worker that has no claim to more time may go without yielding. */
const PATIENCE = 250

/** For what it could not copy out of the worker, Node gives an object that can only be inspected. */
const readable = (error: unknown): unknown =>
  !(error instanceof Error) && hasProperty(error, inspect.custom) ? new Error(inspect(error)) : error

/** The fields of a `ThreadCrash` or a `ThreadStartError`. */
export interface Crash {
  readonly file: string
  readonly reason: string
  readonly cause?: unknown
}

export interface ThreadEvents {
  loopStarted(settings: Started): void
  rerunEnded(scheduledAt: number): void
  becameIdle(call: number): void
  /** A fault has ended the worker's task. The worker then exits as it does at the end of its schedule. */
  loopFailed(fault: string): void
  /** Comes after all its messages. */
  workerExited(crash: Crash | undefined): void
}

export class Thread {
  /** Opens when a stop has nothing left to wait for. That is at the exit, or before it. */
  readonly settled: Latch.Latch = Latch.makeUnsafe()
  private readonly shared: SharedState
  private readonly inbox: Inbox
  private readonly events: ThreadEvents
  private worker: Worker | undefined = undefined
  private failure: { readonly cause: unknown } | undefined = undefined
  // After either of these two, the worker's exit is no crash.
  private finished: boolean = false
  private terminated: boolean = false
  private stopping: boolean = false
  private guard: ReturnType<typeof setInterval> | undefined = undefined

  constructor(shared: SharedState, inbox: Inbox, events: ThreadEvents) {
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
      .on("message", (message) => this.receive(unseal(message)))
      // Only a report holds values of the user's that may fail to arrive.
      .on("messageerror", (error) => this.reportTaken(() => this.inbox.lost(error)))
      // The runner's own notice may come second, and tells more.
      .on("error", (error) => (this.failure ??= { cause: readable(error) }))
      .on("exit", (code) => this.exited(code))
  }

  unref(): void {
    this.worker?.unref()
  }

  /** Follows the flag in shared memory. With `interrupt`, the run is interrupted too. */
  stop(interrupt: boolean): void {
    if (this.stopping) return
    this.stopping = true
    this.send(interrupt ? "interrupt" : "stop")
    if (!this.shared.has(LOADED)) this.terminate()
    this.guard = this.terminateIfStuck(interrupt)
  }

  terminate(): void {
    if (!this.terminated) void this.worker?.terminate()
    this.terminated = true
  }

  /** A worker is stuck when a whole period passes in which it neither yields nor has work that the policy protects. */
  private terminateIfStuck(interrupt: boolean): ReturnType<typeof setInterval> {
    let pulse = 0
    let spared = !interrupt && this.shared.busy
    return setInterval(() => {
      const alive = spared || pulse !== this.shared.get("pulse")
      pulse = this.shared.get("pulse")
      spared = !interrupt && this.shared.busy
      if (alive) return
      // A native call outlasts `terminate`, and the stop does not wait for it.
      if (this.terminated) this.settled.openUnsafe()
      this.terminate()
    }, PATIENCE).unref()
  }

  send(command: Command): void {
    this.worker?.postMessage(command)
  }

  private receive(notice: Notice | undefined): void {
    if (notice?._tag === "Report") this.reportTaken(() => this.inbox.deliver(notice))
    else if (notice?._tag === "Started") this.events.loopStarted(notice)
    else if (notice?._tag === "RerunEnded") this.events.rerunEnded(notice.scheduledAt)
    else if (notice?._tag === "Idle") this.events.becameIdle(notice.call)
    else if (notice?._tag === "Missed") this.inbox.countMissed(notice.count)
    else if (notice?._tag === "Fault") this.events.loopFailed(notice.fault)
    else if (notice?._tag === "Failed") this.failure = { cause: unpack(notice.error) }
    else if (notice?._tag === "Finished") this.finished = true
  }

  private reportTaken(handle: () => void): void {
    if (this.shared.add("unread", -1) === REPORTS_KEPT) this.send("more")
    handle()
  }

  private exited(code: number): void {
    const { failure, inbox } = this
    clearInterval(this.guard)
    this.worker = undefined
    const crashed = failure !== undefined || (!this.finished && !this.terminated)
    const early = this.shared.has(LOADED) ? "" : " without calling PollingThreadRunner.run"
    const reason = failure === undefined ? `it exited with code ${code}${early}.` : describe(failure.cause)
    this.events.workerExited(crashed ? { file: inbox.file, reason, ...failure } : undefined)
    this.settled.openUnsafe()
  }
}
