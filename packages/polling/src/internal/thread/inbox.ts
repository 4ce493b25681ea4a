// On the parent thread: turns the worker's reports into results, logs and metrics.
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import { UncloneableResult } from "../../PollingError.ts"
import { log } from "../telemetry/logs.ts"
import type { Metrics, Outcome } from "../telemetry/metrics.ts"
import { RESULTS_KEPT } from "../task/results.ts"
import type { AnyExit } from "../schedule/spec.ts"
import type { SharedState } from "./sharedState.ts"
import { errorLine, unpackExit } from "./pack.ts"
import type { Report } from "./protocol.ts"

const OUTCOMES: ReadonlyArray<Outcome> = ["success", "failure", "stopped"]

const NO_RUNS: Report["totals"] = { success: 0, failure: 0, stopped: 0 }

const UNCLONEABLE = "Polling result could not leave its thread"

export class Inbox {
  readonly file: string
  /** The parent's loggers and metric registry, until the last worker has exited. */
  context: Context.Context<never> = Context.empty()
  private readonly shared: SharedState
  private readonly metrics: Metrics | undefined
  /** Each reader's queue, and the number of runs that had ended when it came. */
  private readonly readers: Map<Queue.Queue<AnyExit, Cause.Done>, number> = new Map()
  /** Each caller of `runAndWait`, and the number of runs that had begun when it came. */
  private readonly callers: Map<(exit: AnyExit) => void, number> = new Map()
  private totals: Report["totals"] = NO_RUNS
  private ended: boolean = false

  constructor(file: string, shared: SharedState, metrics: Metrics | undefined) {
    this.file = file
    this.shared = shared
    this.metrics = metrics
  }

  results(): Stream.Stream<AnyExit> {
    const subscribe = Effect.map(Queue.sliding<AnyExit, Cause.Done>(RESULTS_KEPT), (queue) => {
      this.shared.add("readers", 1)
      this.readers.set(queue, this.shared.read().runs)
      if (this.ended) Queue.endUnsafe(queue)
      return queue
    })
    const unsubscribe = (queue: Queue.Queue<AnyExit, Cause.Done>): Effect.Effect<unknown> =>
      Effect.sync(() => this.readers.delete(queue) && this.shared.add("readers", -1))
    return Stream.unwrap(Effect.map(Effect.acquireRelease(subscribe, unsubscribe), Stream.fromQueue))
  }

  /** The outcome of the first run to begin after `request` is called. */
  nextResult(request: () => void): Effect.Effect<unknown, unknown> {
    return Effect.callback((resume) => {
      const leave = (): unknown => this.callers.delete(answer) && this.shared.add("readers", -1)
      const answer = (exit: AnyExit): void => {
        leave()
        resume(exit)
      }
      this.shared.add("readers", 1)
      this.callers.set(answer, this.shared.read().runsBegun)
      request()
      return Effect.sync(leave)
    })
  }

  /** Ends with `exit` each `runAndWait` whose own run would come after the first `runs`. By default that is all. */
  answerCallers(exit: AnyExit, runs: number = 0): void {
    for (const [answer, after] of Array.from(this.callers)) if (after >= runs) answer(exit)
  }

  deliver(report: Report): void {
    if (this.metrics !== undefined) this.measure(this.metrics, report)
    if (report.exit === undefined) return
    const exit = unpackExit(report.exit, this.file)
    if ("uncloneable" in report.exit && exit._tag === "Failure") this.logError(UNCLONEABLE, Cause.squash(exit.cause))
    for (const [queue, after] of this.readers) if (report.run > after) Queue.offerUnsafe(queue, exit)
    for (const [answer, after] of Array.from(this.callers)) if (report.run > after) answer(exit)
  }

  countMissed(count: number): void {
    this.metrics?.missedMatches.updateUnsafe(count, this.context)
  }

  logLostReport(error: unknown): void {
    this.logError(UNCLONEABLE, new UncloneableResult({ file: this.file, reason: errorLine(error) }))
  }

  /** The next worker counts its totals from zero. */
  forgetWorker(): void {
    this.totals = NO_RUNS
  }

  end(): void {
    this.ended = true
    this.context = Context.empty()
    for (const queue of this.readers.keys()) Queue.endUnsafe(queue)
    this.answerCallers(Exit.interrupt())
  }

  private logError(message: string, error: unknown): void {
    log(this.context, Effect.logError(message, Cause.die(error)))
  }

  private measure(metrics: Metrics, { duration, lateness, totals }: Report): void {
    const { context, totals: before } = this
    this.totals = totals
    for (const outcome of OUTCOMES) metrics.runs[outcome].updateUnsafe(totals[outcome] - before[outcome], context)
    metrics.runDuration.updateUnsafe(duration / 1000, context)
    if (lateness !== undefined) metrics.lateness.updateUnsafe(lateness / 1000, context)
    const { lastSuccessAt } = this.shared.read()
    if (!Number.isNaN(lastSuccessAt)) metrics.lastSuccess.updateUnsafe(lastSuccessAt / 1000, context)
  }
}
