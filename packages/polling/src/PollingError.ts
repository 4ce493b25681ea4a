/**
 * The errors of this library. Each is a tagged error whose message names the cause and the fix.
 */
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import { severity } from "effect/ErrorReporter"
import type * as Option from "effect/Option"
import { show } from "./internal/options/show.ts"

const KEYS_SHOWN = 5

const labelled = (noun: string, name: string | undefined): string =>
  name === undefined ? noun : `${noun} ${JSON.stringify(name)}`

/**
 * A run was still in flight at the deadline of `Shutdown.waitWithin` or `Shutdown.trackWithin`, and was interrupted.
 *
 * It is a typed failure of `cancel`, and a defect when a scope closes.
 */
export class CancelTimeout
  extends /* @__PURE__ */ Data.TaggedError("CancelTimeout")<{
    /** How long the run was given. */
    readonly deadline: Duration.Duration
    /** The name of the task or group, if it has one. */
    readonly task?: string | undefined
    /** In a group, every key that was late. */
    readonly keys?: ReadonlyArray<unknown> | undefined
  }>
{
  /** `ErrorReporter` would otherwise take it for mere information. */
  override get [severity](): "Error" {
    return "Error"
  }

  override get message(): string {
    const within = `did not stop within ${Duration.format(this.deadline)}`
    const fix =
      "Allow more time, or have the run ask isRunning and end early. Such a run counts as stopped, not as a success, and a cluster makes it again."
    if (this.keys === undefined) return `${labelled("Polling task", this.task)} ${within}. ${fix}`
    const shown = this.keys.slice(0, KEYS_SHOWN).map(show).join(", ")
    const more = this.keys.length > KEYS_SHOWN ? ` and ${this.keys.length - KEYS_SHOWN} more` : ""
    const count = this.keys.length === 1 ? "1 task" : `${this.keys.length} tasks`
    return `${count} of ${labelled("polling group", this.task)} ${within}: ${shown}${more}. ${fix}`
  }
}

/**
 * A run took longer than the task's `timeout`, and was interrupted. Polling goes on.
 */
export class RunTimeout
  extends /* @__PURE__ */ Data.TaggedError("RunTimeout")<{
    /** How long the run was given. */
    readonly timeout: Duration.Duration
    /** The name of the task, if it has one. */
    readonly task?: string | undefined
  }>
{
  override get message(): string {
    return `A run of ${labelled(this.task === undefined ? "a polling task" : "polling task", this.task)} passed its timeout of ${Duration.format(this.timeout)}.`
  }
}

/**
 * `waitFor` gave up: its `within` passed, or its schedule ended, before a result passed `until`.
 */
export class WaitTimeout<A = unknown>
  extends /* @__PURE__ */ Data.TaggedError("WaitTimeout")<{
    /** How many checks had begun. */
    readonly attempts: number
    /** The result of the last check that succeeded. */
    readonly lastResult: Option.Option<A>
    /** The `within` option, if that is what ended the wait. */
    readonly within?: Duration.Duration | undefined
    /** The error of the last check, if it failed and `retryIf` let the wait go on. */
    readonly cause?: unknown
  }>
{
  override get message(): string {
    const limit = this.within === undefined ? "when its schedule ended" : `after ${Duration.format(this.within)}`
    const checks = this.attempts === 1 ? "1 check" : `${this.attempts} checks`
    if (this.lastResult._tag === "None" && this.cause !== undefined) {
      return `The wait gave up ${limit}, with ${checks} and no success. Allow more time, or see its cause.`
    }
    return `The wait gave up ${limit}, with ${checks} and no result that passed until. Allow more time, or see lastResult.`
  }
}

/**
 * An interval or deadline is negative, `NaN` or unreadable.
 *
 * If you passed it as an option, it is a defect of that call. If a schedule computed it, it is logged, and the last
 * valid interval stays.
 */
export class InvalidInterval
  extends /* @__PURE__ */ Data.TaggedError("InvalidInterval")<{
    /** The option that held the value, such as `"schedule"`. */
    readonly option: string
    /** The value as it was given. */
    readonly value: unknown
    /** What is wrong with it, such as `"is negative"`. */
    readonly reason: string
    /** A spelling that works, such as `"30 seconds"`. */
    readonly suggestion: string
  }>
{
  override get message(): string {
    return `Invalid ${this.option}: ${show(this.value)} ${this.reason}. Write a duration such as "${this.suggestion}".`
  }
}

/**
 * An option other than an interval has a value that cannot work. It is a defect of the call that took it.
 */
export class InvalidOption
  extends /* @__PURE__ */ Data.TaggedError("InvalidOption")<{
    /** The option that held the value, such as `"concurrency"`. */
    readonly option: string
    /** The value as it was given. */
    readonly value: unknown
    /** What would work, such as `"a whole number from 1"`. */
    readonly expected: string
  }>
{
  override get message(): string {
    return `Invalid ${this.option}: ${show(this.value)}. Give ${this.expected}.`
  }
}

/**
 * No load of a `PolledValue` has succeeded for its `maxAge`. The next good load makes the value fresh again.
 */
export class Stale
  extends /* @__PURE__ */ Data.TaggedError("Stale")<{
    /** The time since the last good load, or since `make` while the value is still the `initial` one. */
    readonly age: Duration.Duration
    /** The `maxAge` option, or what its function gave for this value. */
    readonly maxAge: Duration.Duration
    /** Why the last load failed. `None` if none has failed since the last good one, as when polling has stopped. */
    readonly lastCause: Option.Option<Cause.Cause<unknown>>
    /** The name of the value's task, if it has one. */
    readonly task?: string | undefined
  }>
{
  override get message(): string {
    const value = this.task === undefined ? "A polled value" : `Polled value ${JSON.stringify(this.task)}`
    const stale = `${value} is ${Duration.format(this.age)} old, and its maxAge is ${Duration.format(this.maxAge)}.`
    if (this.lastCause._tag === "None") {
      return `${stale} No load has failed: one is slow, the schedule is longer than maxAge, or polling is not running.`
    }
    const error = Cause.squash(this.lastCause.value)
    return `${stale} The last load failed: ${error instanceof Error ? error.message || error.name : show(error)}`
  }
}

/**
 * A `FileSource` or an `HttpSource` could not give a value.
 *
 * It holds no part of a request but the URL, less its credentials and query, so it is safe to log.
 */
export class SourceError
  extends /* @__PURE__ */ Data.TaggedError("SourceError")<{
    /** The file's path, or the URL without credentials, query and fragment. */
    readonly source: string
    /**
     * - `"NotFound"`, `"Unreadable"`: the file is missing, or is no regular file that may be read.
     * - `"Transport"`, `"Timeout"`, `"Status"`: the request failed, took too long, or got a status that gives no value.
     * - `"ContentType"`: the answer is an HTML page.
     * - `"TooLarge"`, `"TooDeep"`: the content is past `maxSize` or `maxDepth`, or would take too much memory to parse.
     * - `"Empty"`, `"Encoding"`, `"Syntax"`, `"Schema"`: the content is blank, is no text, does not parse, or does not fit.
     */
    readonly reason:
      | "NotFound"
      | "Unreadable"
      | "Transport"
      | "Timeout"
      | "Status"
      | "ContentType"
      | "TooLarge"
      | "TooDeep"
      | "Empty"
      | "Encoding"
      | "Syntax"
      | "Schema"
    /** What is wrong, in words, and the fix where there is one. */
    readonly description: string
    /** The line of the fault, counted from 1, where it is known. */
    readonly line?: number | undefined
    /** The first field that fails the schema, such as `"servers[0].port"`. */
    readonly field?: string | undefined
    /** The response's status, if there was a response. */
    readonly status?: number | undefined
    /** The response's media type, if its body is at fault. */
    readonly contentType?: string | undefined
    /** How long the response's `Retry-After` asks to wait, up to `maxServerDelay`. */
    readonly retryAfter?: Duration.Duration | undefined
    /** The error of the file system, of the schema or of your own code. Never that of the HTTP client. */
    readonly cause?: unknown
  }>
{
  override get message(): string {
    const type = this.contentType === undefined ? "" : ` (${this.contentType})`
    // A path or a key may hold a line break, which must not start a new line of the log.
    return `Cannot load ${this.source}${type}: ${this.description}`.replace(/[\p{Cc}\u2028\u2029]+/gu, " ")
  }
}

/**
 * A worker did not reach its loop, so `PollingThread.make` failed. Its file is missing, threw as it loaded, gave the
 * runner a bad option or a layer that failed, or ended without calling the runner.
 */
export class ThreadStartError
  extends /* @__PURE__ */ Data.TaggedError("ThreadStartError")<{
    /** The worker's file. */
    readonly file: string
    /** What happened, in one line. */
    readonly reason: string
    /** What was thrown, if anything was. */
    readonly cause?: unknown
  }>
{
  override get message(): string {
    return `The polling thread ${JSON.stringify(this.file)} did not start: ${this.reason}`
  }
}

/**
 * A worker ended without being asked to: by an uncaught error, by `process.exit` or for lack of memory. This is the cause
 * in the error log. Its task has ended, unless `restart` starts another worker.
 */
export class ThreadCrash
  extends /* @__PURE__ */ Data.TaggedError("ThreadCrash")<{
    /** The worker's file. */
    readonly file: string
    /** What happened, in one line. */
    readonly reason: string
    /** What was thrown, if anything was. */
    readonly cause?: unknown
  }>
{
  override get message(): string {
    return `The polling thread ${JSON.stringify(this.file)} ended: ${this.reason}`
  }
}

/**
 * A run's result could not be copied to the thread that reads `PollingThread.results`. It is logged, readers get it as
 * a defect in that result's place, and polling goes on.
 */
export class UncloneableResult
  extends /* @__PURE__ */ Data.TaggedError("UncloneableResult")<{
    /** The worker's file. */
    readonly file: string
    /** What the structured clone refused. */
    readonly reason: string
  }>
{
  override get message(): string {
    const fix = "Return plain data, without functions or symbols."
    return `A result of the polling thread ${JSON.stringify(this.file)} cannot be cloned (${this.reason}). ${fix}`
  }
}

/**
 * `PollingThreadRunner.run` was called outside a worker that `PollingThread` started, or for a second time in one.
 */
export class InvalidRunnerCall
  extends /* @__PURE__ */ Data.TaggedError("InvalidRunnerCall")<{
    /** Where the call was made, such as `"outside a worker thread"`. */
    readonly reason: string
  }>
{
  override get message(): string {
    const fix = "Call it once, in a file of its own, and start that file with PollingThread.make."
    return `PollingThreadRunner.run was called ${this.reason}. ${fix}`
  }
}

/**
 * Two `ClusterPolling` layers on one replica have the same name. It is a defect when the second is built.
 */
export class DuplicateTask
  extends /* @__PURE__ */ Data.TaggedError("DuplicateTask")<{
    /** The name that both have. */
    readonly task: string
  }>
{
  override get message(): string {
    return `Two cluster polling tasks are named ${show(this.task)}. Give each its own name: it identifies the task on every replica.`
  }
}

/**
 * A `Cursor` could not read or store its position. The run has failed, and the next one tries again.
 */
export class CursorError
  extends /* @__PURE__ */ Data.TaggedError("CursorError")<{
    /** The cursor's `key`. */
    readonly key: string
    /**
     * - `"Read"`, `"Write"`: the store failed.
     * - `"Record"`: what is stored is damaged, or was written by a later release.
     * - `"Schema"`: the stored position, or the one that the step returned, does not fit the schema.
     */
    readonly reason: "Read" | "Write" | "Record" | "Schema"
    /** What is wrong, in words, and the fix where there is one. */
    readonly description: string
    /** The error of the store or of the schema. */
    readonly cause?: unknown
  }>
{
  override get message(): string {
    return `Cursor ${show(this.key)}: ${this.description}`
  }
}

/**
 * A command or a question names a task, or a key of one, that neither this process nor a replica of its service has.
 */
export class UnknownTask
  extends /* @__PURE__ */ Data.TaggedError("UnknownTask")<{
    /** The `service` of `layerSql`. It is empty from `PollingRegistry`, which looks everywhere. */
    readonly service: string
    /** The name that was given. */
    readonly task: string
    /** The key that was given, if one was. */
    readonly key?: string | number | undefined
  }>
{
  override get message(): string {
    const key = this.key === undefined ? "" : ` with the key ${show(this.key)}`
    if (this.service === "")
      return `There is no polling task ${show(this.task)}${key}. PollingRegistry.list gives those that there are.`
    return `The service ${show(this.service)} has no polling task ${show(this.task)}${key}. ClusterPolling.list gives those that it has.`
  }
}

/**
 * A later release has changed the tables of `ClusterPolling.layerSql` in a way that this one cannot work with. It is a
 * defect when the layer is built, and the tables are left as they are.
 */
export class NewerTables
  extends /* @__PURE__ */ Data.TaggedError("NewerTables")<{
    /** The `service` of `layerSql`. */
    readonly service: string
    /** The version of its tables. */
    readonly version: number
    /** The latest version that this release knows. */
    readonly known: number
  }>
{
  override get message(): string {
    return `The polling tables of the service ${show(this.service)} are of version ${this.version}, and this release knows only up to ${this.known}. Upgrade effect-polling.`
  }
}
