// The state of one task, and every way in which it changes. Other files read it, and call these transitions.
//
//                  ┌───────────────────────── runEnded ◄─────────────────────────┐
//                  ▼                                                             │
//   made ──► COMPUTING the delay ── sleep ──► SLEEPING ── alarmRang ──► DUE ── runBegan ──► RUNNING
//                  │    (often no time at all)    └─────── request ──────┘ ▲
//                  │ finish, fail                                          └── paused, or waiting for a turn
//                  ▼
//             STOPPING ◄── markStopping, from any state. A run in flight, then a last run if one is owed, may go on.
//                  │ the loop's fiber ends, cleanUp
//                  ▼
//              STOPPED
//
// Invariants:
//
// 1. At most one of `run`, `computing` and `due` is set.
// 2. `waitingIn` is the next run's alarm, or the line for a turn in a group. During a run it is the alarm of the timeout.
// 3. `stopping` and `finalExit` are never taken back. Once either is set no run begins, unless `owesFlushRun`.
// 4. `runs` counts each run once, before `onFailure` and before `runEnded`.
// 5. What is due, and why, is in `progress`. Only `schedule/progress.ts` changes that.
// 6. A transition changes the fields first and calls out last, since any call can run the user's code, which can call in.
//
// `dueAt` and `lastSuccessAt` use `NaN` for "not yet" on purpose. They are written at every run, and V8 updates a field
// in place only if it always holds a number. With `undefined` there, each write would allocate.
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import { pipeArguments } from "effect/Pipeable"
import type * as Scheduler from "effect/Scheduler"
import type * as Scope from "effect/Scope"
import { RunTimeout } from "../../PollingError.ts"
import type { Policy } from "../options/policy.ts"
import { type AsyncContext, captureAsyncContext } from "../runtime/asyncContext.ts"
import { annotateLogs } from "../runtime/context.ts"
import { callFlat } from "../runtime/flatStack.ts"
import type { Waiter, WaitList } from "../runtime/waitList.ts"
import { Watchable } from "../runtime/watchable.ts"
import type { History } from "../telemetry/history.ts"
import { KEY, keyText, log } from "../telemetry/logs.ts"
import type { AnyExit } from "../schedule/spec.ts"
import { type ActiveSchedule, constantSchedule } from "../schedule/active.ts"
import * as Progress from "../schedule/progress.ts"
import { Reruns } from "../schedule/reruns.ts"
import type { Timers } from "../clock/timers.ts"
import type { Telemetry } from "../telemetry/telemetry.ts"
import type { Age } from "../clock/age.ts"
import type { AnyEffect, Hooks } from "./hooks.ts"
import type { RunRef, MayStartWithoutFiber, UserCode } from "./userCode.ts"

export const TypeId = "~effect-polling/PollingTask"

export type State = "running" | "sleeping" | "paused" | "stopping" | "stopped"

/** Resumes the parked fiber of the loop with what it is to do next. */
export type Resume = (next: Effect.Effect<unknown, unknown>) => void

/** One pass of the loop. It ends by calling `resume`, or `park` with it. */
type Step = (task: Task, resume: Resume) => void

/** Ends a parked loop as an interrupt would, without building a Cause for each of a group's tasks. */
const INTERRUPTED = Exit.interrupt()

/**
 * Two values of `Task.fault`. They mean that a run failed, where every other fault means that the program is broken.
 */
export const GAVE_UP = "it gave up on a failure"
export const ENDED_ON_FAILURE = "its schedule ended on a failure"

/** What a task belongs to: a scope, a group, an `AbortSignal`, a worker thread or the cluster. */
export interface Container {
  /** Set if the container's tasks have keys. It is the context for a log line that is about several of them. */
  readonly groupContext?: Context.Context<never> | undefined
  /** Set for a container that lives in a scope. */
  readonly scope?: Scope.Scope | undefined
  /** The run, of another task, during which the first task was put into that scope. */
  readonly madeIn?: RunRef | undefined
  /** False once it has begun to close, which can be long before it tells its tasks to stop. */
  readonly open: boolean
  /**
   * May the task begin a run now? Left out, it always may. After a no, the container wakes the task when it may, or
   * stops it.
   */
  admit?(task: Task): boolean
  /**
   * Takes back what `admit` gave, because the task has run or no longer wants to. It may be called without an `admit`.
   */
  release?(task: Task): void
  /** The task has been told to stop. This must not run the user's code. */
  stopping?(task: Task): void
  /** The task's loop has ended, and the task has been cleaned up. */
  ended(task: Task): void
  /** A task that a fault has ended stays in the health report. This says that it may now be forgotten. */
  dismiss?(task: Task): void
  /** Whether another task goes on with this one's record and reruns, so that its stop loses no work. */
  handsOver?(task: Task): boolean
  /** Whether a task that replaces this one is waiting for it to end. */
  hasSuccessor?(task: Task): boolean
  /** A problem that only the container can see, such as that the task will never get a turn. */
  troubleOf?(task: Task): Trouble | undefined
}

/** Why a task is unhealthy. `problem` never quotes an error or a result. A `stuck` task may never run again. */
export interface Trouble {
  readonly problem: string
  readonly stuck: boolean
}

interface Counts {
  readonly runs: number
  readonly failures: number
  readonly consecutiveFailures: number
  readonly failingSince: number | undefined
  readonly lastSuccessAt: number
}

export interface RunInFlight extends UserCode, Progress.Claim {
  /** When the run began, by the wall clock. */
  readonly startedAt: number
  /** When the run began, on the monotonic clock. */
  readonly beganAt: number
  readonly beganInPause: boolean
  /** The run before it left more to do, so `Cadence.drain` has begun this one at once. */
  readonly isBacklog: boolean
  /** When the run ended, on the monotonic clock and by the wall clock. Both are `NaN` until then. */
  readonly endedAt: number
  readonly endedAtWall: number
  /** Whether the run is in `Task.runs`. After that, only `onFailure` is left of it. */
  readonly counted: boolean
  /** Set as the run is counted, if a stop has interrupted it or it has returned after learning of the stop. */
  readonly unfinished: boolean
  /** The run's `timeout` has passed. */
  alarmRang(): void
  /** The task that replaces this run's task has begun to wait for it. From now on the run is logged if it hangs. */
  noteSuccessorWaits(): void
}

/** The user's code that is computing the next delay. */
export interface Computing extends UserCode {
  /** The task has no `timeout`, and has waited over a minute for the delay. */
  readonly late: boolean
}

/** The shutdown deadline of a task that had work left when it was told to stop. Later stops share the first one's. */
interface Deadline {
  /** Ends when the deadline has passed, or every run under it has ended. */
  watchdog: Fiber.Fiber<unknown> | undefined
  /**
   * The callers that wait for the stop, oldest first. The oldest reports a missed deadline, or else the watchdog does.
   */
  readonly waiters: Set<object>
  missed: boolean
}

export interface Settings {
  readonly effect: AnyEffect
  readonly context: Context.Context<never>
  readonly timers: Timers
  readonly schedule: ActiveSchedule
  readonly policy: Policy
  readonly timeout: number | undefined
  readonly onFailure: ((cause: Cause.Cause<unknown>) => AnyEffect) | undefined
  readonly telemetry: Telemetry | undefined
  readonly age: Age | undefined
  readonly hooks: Hooks | undefined
  readonly history: History | undefined
  readonly container: Container | undefined
  readonly key: unknown
  readonly holdsProcess: boolean
}

/** What other files see: they cannot write a field. */
export interface Task extends Readonly<TaskState> {}

export const makeTask = (settings: Settings): Task => new TaskState(settings)

/** Its watchers hear when a run begins or is counted, when the loop parks, at the stop signal, and at the end. */
class TaskState extends Watchable implements Progress.Requests {
  readonly effect: AnyEffect & MayStartWithoutFiber
  readonly policy: Policy
  readonly timeout: number | undefined
  readonly onFailure: Settings["onFailure"]
  readonly telemetry: Telemetry | undefined
  /** The time since the last success. Only a task with a `maxAge` has it. */
  readonly age: Age | undefined
  readonly hooks: Hooks | undefined
  /** The recent runs, if the registry shows the task. At an edit in a group, the new task takes the history over. */
  history: History | undefined
  /** The task's entry in the registry. After a fault it stays there until the task is dismissed. */
  listing: { unlist(): void } | undefined = undefined
  readonly container: Container | undefined
  /** The task's key in a group or in the cluster. */
  readonly key: unknown
  readonly timers: Timers
  /** Whether the task keeps the process alive until it is told to stop. */
  readonly holdsProcess: boolean
  context: Context.Context<never>
  schedule: ActiveSchedule
  progress: Progress.Progress = Progress.emptyProgress()

  /** The fiber of the loop. It is set before anything else can reach the task. */
  fiber!: Fiber.Fiber<unknown, unknown>
  /** The `AsyncLocalStorage` stores of the code that created the task. */
  asyncContext: AsyncContext | undefined = captureAsyncContext()
  /** The run in flight, from its first step to the end of `onFailure`. */
  run: RunInFlight | undefined = undefined
  /** The computation of the next delay, while the user's code is at it. */
  computing: Computing | undefined = undefined
  /** The reader of the `wakeOn` Stream. */
  wakeOnReader: UserCode | undefined = undefined

  /** When the next run is due, on the monotonic clock. It is `NaN` until the first run has been timed. */
  dueAt: number = NaN
  /** The time `dueAt` has come. */
  due: boolean = false
  /** `dueAt` has been brought forward for a push, and so is earlier than the run that `progress` plans. */
  alarmIsForPush: boolean = false
  /** Made by the first `runFor`. */
  reruns: Reruns | undefined = undefined
  /** `runNow` has been called since the last run began. */
  requested: boolean = false
  /** A push, which is an element of the `wakeOn` Stream, has come since the last run began. */
  hasPush: boolean = false
  /** The event loop has just had its turn, so the next run need not ask whether it should have another. */
  justYielded: boolean = false
  paused: boolean = false
  stopping: boolean = false
  /** The task is stopping, and is yet to begin a last run for `Shutdown.flushWithin`. */
  owesFlushRun: boolean = false
  /** What `join` gives, once the schedule has ended or a fault has ended the task. */
  finalExit: AnyExit | undefined = undefined
  /** Why the task has ended, if it was for an error. It never quotes the error. */
  fault: string | undefined = undefined
  deadline: Deadline | undefined = undefined

  runs: number = 0
  failures: number = 0
  consecutiveFailures: number = 0
  /** When the first of the failures in a row ended, by the wall clock. */
  failingSince: number | undefined = undefined
  lastExit: AnyExit | undefined = undefined
  /** By the wall clock. `NaN` before the first success. */
  lastSuccessAt: number = NaN

  // The task is a `Waiter`. These three fields link it into one `WaitList`, which is what writes them.
  waitingIn: WaitList | undefined = undefined
  ahead: Waiter | undefined = undefined
  behind: Waiter | undefined = undefined

  /** How many of `runs` were made by the task that this one replaces. */
  private runsTaken: number = 0
  private stepWhileParked!: Step
  private resumeLoop: Resume | undefined = undefined
  /** Aborts the newest `AbortSignal` that a run has asked for. */
  private controller: Pick<AbortController, "abort"> | undefined = undefined

  constructor(settings: Settings) {
    super()
    this.effect = settings.effect
    this.policy = settings.policy
    this.timeout = settings.timeout
    this.onFailure = settings.onFailure
    this.telemetry = settings.telemetry
    this.age = settings.age
    this.hooks = settings.hooks
    this.history = settings.history
    this.container = settings.container
    this.key = settings.key
    this.timers = settings.timers
    this.holdsProcess = settings.holdsProcess
    this.context = settings.context
    this.schedule = settings.schedule
  }

  // ── What follows from the fields ──

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  get name(): string | undefined {
    return this.telemetry?.name
  }

  get scheduler(): Scheduler.Scheduler {
    return this.fiber.cache.scheduler
  }

  get ended(): boolean {
    return this.fiber.pollUnsafe() !== undefined
  }

  get parked(): boolean {
    return this.resumeLoop !== undefined
  }

  /** The runs that this task has made itself, without those of a task that it replaces. */
  get runsMade(): number {
    return this.runs - this.runsTaken
  }

  /**
   * Whether a run is due for the schedule or for a push. It is `undefined` if none is, or a pause or a stop holds it
   * back.
   */
  get dueFor(): Progress.Due {
    if (!this.due || this.stopping || Progress.isHeldByPause(this.progress, this)) return undefined
    return this.alarmIsForPush ? "push" : "schedule"
  }

  /** The run that would begin now is a rerun. */
  get rerunIsNext(): boolean {
    // After a rerun the task sleeps until its next run. So no rerun begins before the first run has been timed.
    if (this.reruns === undefined || Progress.isUntimed(this.progress)) return false
    return Progress.rerunNext(this.progress, this, this.dueFor) !== undefined
  }

  /** A run is in flight or a last run is owed. The shutdown policy says whether a stop waits for that. */
  get hasWorkToFinish(): boolean {
    return this.run?.ended === false || this.owesFlushRun
  }

  /** False once no further run can begin. */
  get mayRunAgain(): boolean {
    return this.stopping ? this.owesFlushRun : this.finalExit === undefined && this.container?.open !== false
  }

  /** The task would begin a run now, if its container admits it. */
  get wantsToRun(): boolean {
    const wanted = this.requested || this.dueFor !== undefined || this.owesFlushRun || this.rerunIsNext
    return wanted && this.computing === undefined && this.mayRunAgain
  }

  /**
   * Whether time that the machine spends suspended counts toward a sleep. It does for a cron, and for a value's
   * `maxAge`.
   */
  get countsSuspendedTime(): boolean {
    return this.schedule.crons.length > 0 || (this.hooks?.holdsValue === true && this.age !== undefined)
  }

  get state(): State {
    if (this.stopping) return this.ended ? "stopped" : "stopping"
    if (this.run !== undefined) return "running"
    return this.paused ? "paused" : "sleeping"
  }

  /** The context for a log line about this task. In a group it adds the key, whether the group has a name or not. */
  logContext(context: Context.Context<never> = this.context): Context.Context<never> {
    return this.container?.groupContext === undefined ? context : annotateLogs(context, { [KEY]: keyText(this.key) })
  }

  /**
   * The context for the user's code. The key is added at each call, so that a sleeping task needs no context of its
   * own.
   */
  userContext(context: Context.Context<never> = this.context): Context.Context<never> {
    return this.telemetry === undefined ? context : this.logContext(context)
  }

  now(): Progress.Now {
    return { monotonic: this.timers.monotonic(), wall: this.timers.wall() }
  }

  timeoutError(): RunTimeout {
    return new RunTimeout({ timeout: Duration.millis(this.timeout ?? 0), task: this.name })
  }

  // ── The loop ──

  forkLoop(loop: Effect.Effect<unknown, unknown>, stepWhileParked: Step): void {
    this.stepWhileParked = stepWhileParked
    this.fiber = Effect.runForkWith(this.context)(loop)
  }

  park(resume: Resume): void {
    this.resumeLoop = resume
    this.justYielded = false
    this.notify()
  }

  /** Has a parked loop look at the state again. One that is not parked looks anyway, before it parks. */
  wake(): void {
    const resume = this.unpark()
    if (resume !== undefined) callFlat(this.stepWhileParked, this, resume)
  }

  private unpark(): Resume | undefined {
    const resume = this.resumeLoop
    this.resumeLoop = undefined
    return resume
  }

  /** Its next run need not let the event loop turn first: it has just done so, or the run is its first. */
  markYielded(): void {
    this.justYielded = true
  }

  // ── Toward the next run ──

  takeCounts({ consecutiveFailures, failingSince, failures, lastSuccessAt, runs }: Counts): void {
    Object.assign(this, { runs, failures, consecutiveFailures, failingSince, lastSuccessAt, runsTaken: runs })
  }

  /** From the task that this one replaces. */
  takeLastExit(old: Task): void {
    this.lastExit = old.lastExit
  }

  /** Goes on with the record and the reruns of another task. */
  adopt(progress: Progress.Progress, reruns: Reruns | undefined): void {
    this.progress = progress
    this.reruns = reruns
  }

  takeRequests(old: Task): void {
    this.requested ||= old.requested
    this.hasPush ||= old.hasPush
  }

  setComputing(code: Computing | undefined): void {
    this.computing = code
  }

  /** Makes the next run due `delay` milliseconds after `now`. The delay may be negative or infinite. */
  sleep(delay: number, now: Progress.Now, alarmIsForPush: boolean = false): void {
    this.dueAt = now.monotonic + delay
    this.due = delay <= 0
    this.alarmIsForPush = alarmIsForPush
    // A task that waits for a turn in its group, and still wants to run, keeps its place in that line.
    if (this.waitingIn?.awaited === "turn" && (this.due || this.requested || this.rerunIsNext)) return
    if (this.due || delay === Infinity) this.waitingIn?.leave(this)
    else this.timers.set(this, delay, now.monotonic, now.wall, this.countsSuspendedTime)
  }

  /**
   * Makes the next run due as soon as the event loop has turned. With `backlog` the task still counts as at work
   * meanwhile. Without it the interval is zero, and the task takes an ordinary sleep, in which `awaitIdle` finds it
   * idle.
   */
  sleepForNoTime(backlog: boolean, now: Progress.Now): void {
    if (this.waitingIn?.awaited === "turn") return this.sleep(0, now)
    this.dueAt = this.progress.endedAt
    this.alarmIsForPush = false
    if (backlog) this.timers.setAtOnce(this)
    else this.timers.set(this, 0, now.monotonic, now.wall)
  }

  /** Forgets the next run: its alarm, and its computation if that is still going. A place in line is kept. */
  cancelNextRun(): void {
    const computing = this.computing
    this.computing = undefined
    this.due = false
    if (this.run === undefined && this.waitingIn?.awaited !== "turn") this.waitingIn?.leave(this)
    computing?.abort()
  }

  alarmRang(): void {
    if (this.run !== undefined) return this.run.alarmRang()
    this.due = this.justYielded = true
    this.wake()
  }

  /** A cron's time is checked against the wall clock whenever it is due, so ringing early is safe. */
  wallWentBack(): void {
    if (this.run !== undefined || this.paused || this.alarmIsForPush || this.progress.reason !== "match") return
    this.waitingIn?.leave(this)
    this.alarmRang()
  }

  alarmFailed(cause: Cause.Cause<never>): void {
    // A sleep that interrupts itself is no stop of the task, and `join` must not say so.
    this.serviceThrew(Cause.hasInterruptsOnly(cause) ? Cause.die(Cause.squash(cause)) : cause)
  }

  // ── Steering ──

  /** Asks for a run as soon as possible, for `runNow`. */
  request(): void {
    // A group's edit passes a request on to the new task, so one made of an ended task would cause a run much later.
    if (this.ended) return
    this.requested = true
    // A request takes the place of an `initialDelay` that is still being computed. It waits for a schedule's step,
    // since that may end the task.
    if (Progress.isUntimed(this.progress) && this.computing !== undefined) this.cancelNextRun()
    this.wake()
  }

  /** Asks for a rerun with this `scheduledAt`. If the task stops before making it, the stop logs that. */
  runFor(scheduledAt: number, askedInPause: boolean = this.paused): void {
    if (!this.stopping) (this.reruns ??= new Reruns()).add({ scheduledAt, askedInPause: askedInPause && this.paused })
    this.wake()
  }

  rerunDone({ beganInPause, scheduledAt }: RunInFlight): void {
    this.reruns?.done(scheduledAt, beganInPause && this.paused)
    this.hooks?.rerunEnded?.(scheduledAt)
  }

  setListing(listing: Task["listing"]): void {
    this.listing = listing
  }

  setHistory(history: History): void {
    this.history = history
  }

  setWakeOnReader(code: UserCode): void {
    this.wakeOnReader = code
  }

  /** Takes the reader of `wakeOn` away, so that the stop does not abort it. The caller must abort it later. */
  takeWakeOnReader(): UserCode | undefined {
    const { wakeOnReader } = this
    this.wakeOnReader = undefined
    return wakeOnReader
  }

  notePush(): void {
    this.hasPush = true
  }

  /** The timer goes on, so a task that is resumed before it is due keeps its time. */
  pause(): void {
    if (!this.paused && !this.stopping) this.failOnThrow(() => Progress.pause(this.schedule, this.progress, this.now()))
    this.paused = true
    this.wake()
  }

  resume(): void {
    if (this.paused && !this.stopping) {
      this.reruns?.pauseEnded()
      this.failOnThrow(() => {
        const now = this.now()
        Progress.resume(this.progress, now)
        // Time spent paused is not lateness.
        if (this.due) this.dueAt = Math.max(this.dueAt, now.monotonic)
      })
    }
    this.paused = false
    this.wake()
  }

  replaceSchedule(schedule: ActiveSchedule): void {
    this.schedule = schedule
  }

  // ── A run ──

  runBegan(run: RunInFlight): void {
    this.run = run
    this.due = this.justYielded = false
    if (!run.isRerun) this.requested = this.hasPush = this.owesFlushRun = false
    else if (this.reruns !== undefined) this.reruns.inFlight = run.scheduledAt
    this.waitingIn?.leave(this)
  }

  /** `affectsHealth` is false for a run that a stop has cut short, and for a rerun of an older time. */
  runCounted(exit: AnyExit, failed: boolean, affectsHealth: boolean, wall: number): void {
    this.runs++
    // Most runs return nothing. They share one Exit, so that the garbage collector has less to keep for a sleeping
    // task.
    this.lastExit = exit._tag === "Success" && exit.value === undefined ? Exit.void : exit
    if (failed) this.failures++
    if (affectsHealth) this.consecutiveFailures = failed ? this.consecutiveFailures + 1 : 0
    if (affectsHealth) this.failingSince = failed ? (this.failingSince ?? wall) : undefined
    if (affectsHealth && !failed) this.lastSuccessAt = wall
    this.waitingIn?.leave(this)
  }

  runEnded(): void {
    if (this.reruns !== undefined) this.reruns.inFlight = undefined
    this.run = undefined
  }

  // ── The end ──

  /** The schedule has ended. After a failed run that is a fault, though `join` still gives that run's failure. */
  finish(gaveUp: boolean): void {
    const { exit } = this.progress
    if (exit?._tag !== "Failure" || (this.hooks?.takesFault === true && !gaveUp)) this.finalExit ??= exit
    else this.end(gaveUp ? GAVE_UP : ENDED_ON_FAILURE, exit.cause, exit)
  }

  /** Ends the task with one error log. `fault` completes the sentence "Polling ended because". */
  fail(fault: string, cause: Cause.Cause<unknown>): void {
    const defects = cause.reasons.map((r) => (r._tag === "Fail" ? Cause.makeDieReason(r.error) : r))
    this.end(fault, cause, Exit.failCause(Cause.fromReasons(defects)))
  }

  private end(fault: string, cause: Cause.Cause<unknown>, finalExit: AnyExit): void {
    if (this.fault !== undefined || this.ended) return
    this.fault = fault
    this.finalExit = finalExit
    this.owesFlushRun = false
    if (this.hooks?.takesFault !== true)
      log(this.logContext(), Effect.logError(`Polling ended because ${fault}`, cause))
    this.run?.abort()
    this.wake()
  }

  /** A service under the loop, such as its Clock, has failed. */
  serviceThrew(cause: Cause.Cause<never>): void {
    this.fail("a service that it uses threw", cause)
  }

  /**
   * Does `work` on the task from outside its loop. If a service such as the Clock throws, that ends the task with a
   * fault.
   */
  failOnThrow(work: () => unknown): void {
    try {
      work()
    } catch (defect) {
      this.serviceThrew(Cause.die(defect))
    }
  }

  /**
   * The first half of a stop. It runs none of the user's code, so a whole group can be marked before any `signalStop`.
   */
  markStopping(mayFlush: boolean): void {
    this.stopping = true
    this.owesFlushRun = mayFlush && this.policy.flushes && this.finalExit === undefined
    this.container?.stopping?.(this)
  }

  oweFlushRun(owed: boolean): void {
    this.owesFlushRun = owed && this.finalExit === undefined
  }

  /** The second half of a stop. It ends whatever the task was waiting for, and aborts the signal of the user's code. */
  signalStop(): void {
    const { controller, wakeOnReader } = this
    this.controller = this.wakeOnReader = undefined
    this.cancelNextRun()
    wakeOnReader?.abort()
    controller?.abort()
    if (this.run !== undefined || this.finalExit !== undefined || this.owesFlushRun) return
    const resume = this.unpark()
    if (resume === undefined) this.fiber.interruptUnsafe()
    else resume(INTERRUPTED)
  }

  /**
   * Has the stop abort `controller`. The task keeps only one, and without `replaceEarlier` it keeps the one that it
   * has.
   */
  abortAtStop(controller: Pick<AbortController, "abort">, replaceEarlier: boolean): void {
    if (replaceEarlier || this.controller === undefined) this.controller = controller
  }

  setDeadline(deadline: Deadline): void {
    this.deadline = deadline
  }

  /**
   * Only marks the task. Call it for all late tasks before any `abortRun`, since aborting one run can end or begin
   * another.
   */
  missDeadline(): void {
    if (this.deadline !== undefined) this.deadline.missed = true
    this.run?.markAborted()
    this.owesFlushRun = false
  }

  abortRun(): void {
    this.run?.abort()
    this.wake()
  }

  /**
   * Lets go of the services, which may lead to other tasks, since the user may keep the handle of an ended task for
   * long.
   */
  cleanUp(): void {
    this.context = Context.empty()
    this.schedule = constantSchedule(Infinity)
    this.asyncContext?.emitDestroy()
    this.resumeLoop = this.run = this.asyncContext = undefined
    this.waitingIn?.leave(this)
  }

  pipe(): unknown {
    return pipeArguments(this, arguments)
  }

  toJSON(): unknown {
    return { _id: "PollingTask", name: this.name, state: this.state, runs: this.runs, failures: this.failures }
  }
}
