// On the owner's thread, a worker's whole life is the single run of an ordinary task. So scopes, policies, deadlines
// and racing cancels are the core's own, and mean the same here.
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import { pipeArguments } from "effect/Pipeable"
import * as Schedule from "effect/Schedule"
import type { ThreadStartError } from "../../PollingError.ts"
import type { Shutdown } from "../../Shutdown.ts"
import { overrideClock } from "../runtime/clock.ts"
import type * as control from "../task/control.ts"
import { telemetryFor } from "../telemetry/telemetry.ts"
import { readPolicy } from "../options/policy.ts"
import type { ScopeOwner } from "../task/scope.ts"
import { start } from "../task/start.ts"
import { beginStop } from "../task/stop.ts"
import type { Task } from "../task/state.ts"
import { Inbox } from "./inbox.ts"
import { SharedState, RUNNING, STOP } from "./sharedState.ts"
import { TypeId } from "./protocol.ts"
import { nameOf, readFile, spawn, type WorkerOptions } from "./spawn.ts"
import { Thread } from "./thread.ts"

export interface Options extends WorkerOptions {
  readonly shutdown?: Shutdown | undefined
}

export interface Status extends Omit<control.Status, "lastExit" | "state"> {
  readonly state: "running" | "sleeping" | "stopping" | "stopped"
}

const known = (time: number): Option.Option<number> => (Number.isNaN(time) ? Option.none() : Option.some(time))

export class Host extends Inspectable.Class {
  readonly task: Task
  readonly thread: Thread

  constructor(task: Task, thread: Thread) {
    super()
    this.task = task
    this.thread = thread
  }

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  get name(): string | undefined {
    return this.task.name
  }

  get status(): Status {
    const { gone, shared } = this.thread
    // The state is read first. The worker changes it last, so the figures are never older.
    let state: Status["state"] = shared.has(RUNNING) ? "running" : "sleeping"
    if (shared.has(STOP)) state = this.thread.busy ? "stopping" : "stopped"
    if (Latch.isOpen(gone)) state = "stopped"
    const { lastSuccessAt, nextRunAt, runningSince, ...counts } = shared.read()
    return {
      state,
      ...counts,
      lastSuccessAt: known(lastSuccessAt),
      nextRunAt: state === "sleeping" ? known(nextRunAt) : Option.none(),
      runningSince: this.thread.busy ? known(runningSince) : Option.none()
    }
  }

  pipe(): unknown {
    return pipeArguments(this, arguments)
  }

  toJSON(): unknown {
    const { failures, runs, state } = this.status
    return { _id: "PollingThread", name: this.name, state, runs, failures }
  }
}

/** Starts a worker and waits for its loop. Without an `owner` nothing stops it. */
export const startThread = (
  source: unknown,
  options: Options,
  owner: ScopeOwner | undefined
): Effect.Effect<Host, ThreadStartError> =>
  Effect.uninterruptibleMask((restore) => {
    const { name } = options
    const file = readFile(source)
    const policy = readPolicy(options.shutdown)
    const shared = SharedState.make()
    const thread = new Thread(shared, new Inbox(nameOf(file), shared, telemetryFor(name)?.metrics))

    const life = Effect.sync(() => thread.launch(() => spawn(file, options, { buffer: shared.buffer, name }))).pipe(
      Effect.andThen(thread.settled.await),
      Effect.onInterrupt(() => {
        // Under any other policy this is the deadline.
        if (!policy.interrupts) thread.terminate()
        return thread.settled.await
      })
    )
    const attach = (task: Task): Effect.Effect<void> => {
      thread.inbox.context = task.context
      task.watch(() => task.stopping && thread.stop(policy.interrupts))
      return owner?.attach(task) ?? Effect.void
    }

    // The life is no run to measure or trace. The inbox measures the worker's runs.
    return start(
      life,
      { schedule: Schedule.recurs(0), name },
      { owner, policy, attach, readWakeOn: undefined, host: { measuresRuns: true }, background: owner === undefined }
    ).pipe(
      Effect.updateService(Clock.Clock, (clock) => lookingFirst(clock, thread)),
      Effect.tap((task) =>
        Effect.onInterrupt(restore(Deferred.await(thread.started)), () =>
          Effect.withFiber((fiber) => Effect.ignore(beginStop([task], "abandon", fiber)))
        )
      ),
      Effect.map((task) => {
        if (owner === undefined) thread.unref()
        return new Host(task, thread)
      })
    )
  })

/**
 * The task's only sleep is its deadline, and this Clock looks at shared memory before that ends. A worker with nothing
 * in flight is not late, though the deadline is shorter than its exit takes or this thread was too busy to hear of it.
 */
const lookingFirst = (clock: Clock.Clock, thread: Thread): Clock.Clock =>
  overrideClock(clock, {
    sleep: (duration: Duration.Duration) =>
      Effect.map(clock.sleep(duration), () => {
        if (thread.shared.has(STOP) && !thread.busy) thread.settled.openUnsafe()
      })
  })
