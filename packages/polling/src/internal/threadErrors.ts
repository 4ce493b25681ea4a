import * as Data from "effect/Data"

/**
 * A worker did not reach its loop, so `PollingThread.make` failed. Its file is missing, threw as it loaded, gave the
 * runner a bad option or a layer that failed, or ended without calling the runner.
 */
export class ThreadStartError extends Data.TaggedError("ThreadStartError")<{
  /** The worker's file. */
  readonly file: string
  /** What happened, in one line. */
  readonly reason: string
  /** What was thrown, if anything was. */
  readonly cause?: unknown
}> {
  override get message(): string {
    return `The polling thread ${JSON.stringify(this.file)} did not start: ${this.reason}`
  }
}

/**
 * A worker ended without being asked to: by an uncaught error, by `process.exit` or for lack of memory. Its task has
 * ended, and this is the cause in the error log.
 */
export class ThreadCrash extends Data.TaggedError("ThreadCrash")<{
  /** The worker's file. */
  readonly file: string
  /** What happened, in one line. */
  readonly reason: string
  /** What was thrown, if anything was. */
  readonly cause?: unknown
}> {
  override get message(): string {
    return `The polling thread ${JSON.stringify(this.file)} ended: ${this.reason}`
  }
}

/**
 * A run's result could not be copied to the thread that reads `PollingThread.results`. It is logged, readers get it as
 * a defect in that result's place, and polling goes on.
 */
export class UncloneableResult extends Data.TaggedError("UncloneableResult")<{
  /** The worker's file. */
  readonly file: string
  /** What the structured clone refused. */
  readonly reason: string
}> {
  override get message(): string {
    const fix = "Return plain data, without functions or symbols."
    return `A result of the polling thread ${JSON.stringify(this.file)} cannot be cloned (${this.reason}). ${fix}`
  }
}

/**
 * `PollingThreadRunner.run` was called outside a worker that `PollingThread` started, or for a second time in one.
 */
export class InvalidRunnerCall extends Data.TaggedError("InvalidRunnerCall")<{
  /** Where the call was made, such as `"outside a worker thread"`. */
  readonly reason: string
}> {
  override get message(): string {
    const fix = "Call it once, in a file of its own, and start that file with PollingThread.make."
    return `PollingThreadRunner.run was called ${this.reason}. ${fix}`
  }
}
