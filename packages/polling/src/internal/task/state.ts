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
// 2. `waitingIn` is the next run's alarm or its place in line. During a run it is the alarm of the timeout.
// 3. `stopping` and `finalExit` are never taken back. Once either is set no run begins, unless `owesFlushRun`.
// 4. `runs` counts each run once, before `onFailure` and before `runEnded`.
// 5. What is due, and why, is in `progress`. Only `schedule/progress.ts` changes that.
// 6. A transition changes the fields first and calls out last, since any call can run the user's code, which can call in.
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

/** The faults that a run's failure brings about. */
export const GAVE_UP = "it gave up on a failure"
export const ENDED_ON_FAILURE = "its schedule ended on a failure"

/** The scope, group or worker that a task belongs to. */
export interface Container {
  /** Set for a group: the context in which it reports on several tasks at once. */
  readonly groupContext?: Context.Context<never> | undefined
  /** Set for a container that lives in a scope, with the run during which the first task was put into that scope. */
  readonly scope?: Scope.Scope | undefined
  readonly madeIn?: RunRef | undefined
  /** False once it has begun to close, which can be long before it tells its tasks to stop. */
  readonly open: boolean
  /** May the task begin a run now? After a no, the container wakes the task when it may, or stops it. */
  admit(task: Task): boolean
  /** The task has run, or no longer wants to. Safe to call at any time. */
  release(task: Task): void
  /** The task has been given the stop signal. It must not run the user's code. */
  stopping?(task: Task): void
  ended(task: Task): void
  /** Someone has stopped a task that a fault has ended, so it is to leave the report. */
  dismiss?(task: Task): void
  /** Whether another task goes on with this one's record and reruns, so that its stop loses no work. */
  handsOver?(task: Task): boolean
  /** Whether another task is waiting for this one to end. */
  hasSuccessor?(task: Task): boolean
  /** What the container knows to be wrong with the task, beyond what the task does. */
  troubleOf?(task: Task): Trouble | undefined
}

/** Why a task is unhealthy, in words that hold no error's text and no result. A stuck one may never run again. */
export interface Trouble {
  readonly problem: string
  readonly stuck: boolean
}

export interface Counts {
  readonly runs: number
  readonly failures: number
  readonly consecutiveFailures: number
  readonly failingSince: number | undefined
  readonly lastSuccessAt: number
}

export interface RunInFlight extends UserCode, Progress.Claim {
  /** By the wall clock. */
  readonly startedAt: number
  /** On the monotonic clock. */
  readonly beganAt: number
  readonly beganInPause: boolean
  /** It goes on with the backlog of the run before it. */
  readonly isBacklog: boolean
  /** On the monotonic clock and by the wall clock, once it has ended. */
  readonly endedAt: number
  readonly endedAtWall: number
  /** Whether the task has counted it. What is left then is `onFailure`. */
  readonly counted: boolean
  /** Once it is counted: whether the stop has interrupted it, or it has returned after hearing of the stop. */
  readonly unfinished: boolean
  alarmRang(): void
  /** Another task has begun to wait for it, so that it is worth a line if it hangs. */
  noteSuccessorWaits(): void
}

export interface Computing extends UserCode {
  /** It has no timeout, and has kept the task waiting for long. */
  readonly late: boolean
}

/** The deadline of a run that was in flight at the signal. The first stop sets it, and later ones share it. */
export interface Deadline {
  /** Ends when the deadline has passed, or every run under it has ended. */
  watchdog: Fiber.Fiber<unknown> | undefined
  /** Who is waiting, oldest first. The oldest at the deadline reports it; with nobody there, the watchdog does. */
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
  readonly age: Age | undefined
  readonly hooks: Hooks | undefined
  /** For a task that has an address in the registry. One that replaces it for an edit takes this over. */
  history: History | undefined
  /** The task's entry in the registry. Until the task is dismissed, it has one even after a fault. */
  listing: { unlist(): void } | undefined = undefined
  readonly container: Container | undefined
  readonly key: unknown
  readonly timers: Timers
  readonly holdsProcess: boolean
  context: Context.Context<never>
  schedule: ActiveSchedule
  progress: Progress.Progress = Progress.emptyProgress()

  /** The fiber of the loop. It is set before anything else can reach the task. */
  fiber!: Fiber.Fiber<unknown, unknown>
  /** The `AsyncLocalStorage` stores of the task's maker. */
  asyncContext: AsyncContext | undefined = captureAsyncContext()
  /** The run in flight, from its first step to the end of `onFailure`. */
  run: RunInFlight | undefined = undefined
  /** The computation of the next delay, while the user's code is at it. */
  computing: Computing | undefined = undefined
  /** The reader of the `wakeOn` Stream. */
  wakeOnReader: UserCode | undefined = undefined

  /** When its alarm rings, on the monotonic clock, and whether it has. */
  dueAt: number = NaN
  due: boolean = false
  /** The alarm is set for a push from `wakeOn`, which comes before the run that is planned. */
  alarmIsForPush: boolean = false
  /** Made by the first `runFor`. */
  reruns: Reruns | undefined = undefined
  requested: boolean = false
  /** `wakeOn` has had an element since the last run began. */
  hasPush: boolean = false
  /** The event loop has just had its turn, so the next run need not ask whether it should have another. */
  justYielded: boolean = false
  paused: boolean = false
  stopping: boolean = false
  owesFlushRun: boolean = false
  /** What `join` gives, once the schedule has ended or a fault has ended the task. */
  finalExit: AnyExit | undefined = undefined
  /** What ended it, in words that hold nothing of the error. */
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

  waitingIn: WaitList | undefined = undefined
  ahead: Waiter | undefined = undefined
  behind: Waiter | undefined = undefined

  /** Those of `runs` that it has taken over from another task. */
  private runsTaken: number = 0
  private stepWhileParked!: Step
  private resumeLoop: Resume | undefined = undefined
  /** The `AbortSignal` that a run asked for last. */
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

  /** The runs that it has made itself. */
  get runsMade(): number {
    return this.runs - this.runsTaken
  }

  /** Whose time has come, unless a pause or the stop holds that run back. */
  get dueFor(): Progress.Due {
    if (!this.due || this.stopping || Progress.isHeldByPause(this.progress, this)) return undefined
    return this.alarmIsForPush ? "push" : "schedule"
  }

  /** The run that would begin now is a rerun. */
  get rerunIsNext(): boolean {
    // After a rerun the task goes back to its sleep, so it must have been given a time.
    if (this.reruns === undefined || Progress.isUntimed(this.progress)) return false
    return Progress.rerunNext(this.progress, this, this.dueFor) !== undefined
  }

  /** There is work that a shutdown policy has a say in. */
  get hasWorkToFinish(): boolean {
    return this.run?.ended === false || this.owesFlushRun
  }

  /** False once no further run can begin. */
  get mayRunAgain(): boolean {
    return this.stopping ? this.owesFlushRun : this.finalExit === undefined && this.container?.open !== false
  }

  /** The task wants to begin a run. Only its container can still say no. */
  get wantsToRun(): boolean {
    const wanted = this.requested || this.dueFor !== undefined || this.owesFlushRun || this.rerunIsNext
    return wanted && this.computing === undefined && this.mayRunAgain
  }

  /** Whether its sleeps count time that the machine spends suspended. */
  get countsSuspendedTime(): boolean {
    return this.schedule.crons.length > 0 || (this.hooks?.holdsValue === true && this.age !== undefined)
  }

  get state(): State {
    if (this.stopping) return this.ended ? "stopped" : "stopping"
    if (this.run !== undefined) return "running"
    return this.paused ? "paused" : "sleeping"
  }

  /** `context` for a log line about this task. In a group it names the key, whether the group has a name or not. */
  logContext(context: Context.Context<never> = this.context): Context.Context<never> {
    return this.container?.groupContext === undefined ? context : annotateLogs(context, { [KEY]: keyText(this.key) })
  }

  /** `context` for the user's code. The key is added on the way in, so that a sleeping task holds no context of its own. */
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

  /** It goes on with the record and the reruns of another task. */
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

  /** The next run is due `delay` after `now`. That may be past, or never. */
  sleep(delay: number, now: Progress.Now, alarmIsForPush: boolean = false): void {
    this.dueAt = now.monotonic + delay
    this.due = delay <= 0
    this.alarmIsForPush = alarmIsForPush
    // A task that still wants to run keeps its place in line.
    if (this.waitingIn?.awaited === "turn" && (this.due || this.requested || this.rerunIsNext)) return
    if (this.due || delay === Infinity) this.waitingIn?.leave(this)
    else this.timers.set(this, delay, now.monotonic, now.wall, this.countsSuspendedTime)
  }

  /** The next run is due as soon as the event loop has turned. After a zero interval the task is seen at rest first. */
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

  request(): void {
    // It would otherwise lie there until an edit of the row, and make that cause a run.
    if (this.ended) return
    this.requested = true
    // An `initialDelay` that is still being computed no longer matters. A schedule's step does: it may be the last.
    if (Progress.isUntimed(this.progress) && this.computing !== undefined) this.cancelNextRun()
    this.wake()
  }

  /** Asks for a rerun with this `scheduledAt`. If no run can begin any more, the stop signal logs it. */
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

  /** The reader of `wakeOn` then outlasts the stop signal, and the caller must abort it. */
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

  /** A run that was cut short, or a rerun for an older time, `affectsHealth` nothing. */
  runCounted(exit: AnyExit, failed: boolean, affectsHealth: boolean, wall: number): void {
    this.runs++
    // Whatever a sleeping task holds must be copied by the garbage collector, and most runs give nothing.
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

  /** For work on the task outside its loop, where a service that throws would otherwise go unheard. */
  failOnThrow(work: () => unknown): void {
    try {
      work()
    } catch (defect) {
      this.serviceThrew(Cause.die(defect))
    }
  }

  /** Only marks the task, so that a whole group is marked before `signalStop` tells any of it. */
  markStopping(mayFlush: boolean): void {
    this.stopping = true
    this.owesFlushRun = mayFlush && this.policy.flushes && this.finalExit === undefined
    this.container?.stopping?.(this)
  }

  oweFlushRun(owed: boolean): void {
    this.owesFlushRun = owed && this.finalExit === undefined
  }

  /** Ends whatever the task was waiting for, and tells the user's code. */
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

  abortAtStop(controller: Pick<AbortController, "abort">, replaceEarlier: boolean): void {
    if (replaceEarlier || this.controller === undefined) this.controller = controller
  }

  setDeadline(deadline: Deadline): void {
    this.deadline = deadline
  }

  /** Only marks the task. Giving up on one run can end another that is late too, or hand it a turn. */
  missDeadline(): void {
    if (this.deadline !== undefined) this.deadline.missed = true
    this.run?.markAborted()
    this.owesFlushRun = false
  }

  abortRun(): void {
    this.run?.abort()
    this.wake()
  }

  /** A handle that someone keeps must not keep the services, nor through them the task that made this one. */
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
