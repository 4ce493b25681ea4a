// On the parent thread, the whole life of a thread's workers is the single run of an ordinary task. So scopes, policies,
// deadlines and racing cancels are the core's own, and mean the same here.
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"
import * as Option from "effect/Option"
import { pipeArguments } from "effect/Pipeable"
import * as Schedule from "effect/Schedule"
import type { Worker } from "node:worker_threads"
import type { ThreadStartError } from "../../PollingError.ts"
import type { Shutdown } from "../../Shutdown.ts"
import { optionalInterval } from "../options/interval.ts"
import { readPolicy, refuseFlush } from "../options/policy.ts"
import { requireOptions } from "../options/require.ts"
import { overrideClock } from "../runtime/clock.ts"
import type * as control from "../task/control.ts"
import type { ScopeContainer } from "../task/scope.ts"
import { start } from "../task/start.ts"
import type { Task } from "../task/state.ts"
import { beginStop } from "../task/stop.ts"
import { log } from "../telemetry/logs.ts"
import { telemetryFor } from "../telemetry/telemetry.ts"
import { describe } from "../schedule/schedules.ts"
import { snapshot, watchHealth } from "./health.ts"
import { Inbox } from "./inbox.ts"
import { refuseWorkersOptions, unknownToOwner } from "./options.ts"
import { TypeId } from "./protocol.ts"
import { Restart } from "./restart.ts"
import { SharedProgress } from "./sharedProgress.ts"
import { SharedState, STOP } from "./sharedState.ts"
import { nameOf, readFile, spawn, type WorkerOptions } from "./spawn.ts"
import { Supervisor } from "./supervisor.ts"

export interface Options extends WorkerOptions {
  readonly shutdown?: Shutdown | undefined
  readonly restart?: unknown
  readonly maxAge?: unknown
}

export interface Status extends Omit<control.Status, "lastExit" | "state"> {
  readonly state: "running" | "sleeping" | "stopping" | "stopped"
}

const known = (time: number): Option.Option<number> => (Number.isNaN(time) ? Option.none() : Option.some(time))

export class Handle extends Inspectable.Class {
  readonly supervisor: Supervisor

  constructor(supervisor: Supervisor) {
    super()
    this.supervisor = supervisor
  }

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  get name(): string | undefined {
    return this.supervisor.task.name
  }

  get status(): Status {
    const now = snapshot(this.supervisor)
    return {
      state: now.state,
      runs: now.runs,
      failures: now.failures,
      consecutiveFailures: now.consecutiveFailures,
      lastSuccessAt: known(now.lastSuccessAt),
      nextRunAt: known(now.nextRunAt),
      runningSince: known(now.runningSince)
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

/** Starts a worker and waits for its loop. Without an `container` nothing stops it. */
export const startThread = (
  source: unknown,
  options: Options,
  container: ScopeContainer | undefined
): Effect.Effect<Handle, ThreadStartError> =>
  Effect.uninterruptibleMask((restore) => {
    requireOptions("options", options, '{ name: "heartbeat" }')
    refuseWorkersOptions(options)
    if (container === undefined) refuseFlush(options.shutdown, "PollingThread.make")
    const { name } = options
    const file = readFile(source)
    const { flushes, ...policy } = readPolicy(options.shutdown)
    const maxAge = optionalInterval("maxAge", options.maxAge)
    const restart = options.restart === undefined ? undefined : new Restart(describe("restart", options.restart))
    const shared = SharedState.make()
    const inbox = new Inbox(nameOf(file), shared, telemetryFor(name)?.metrics)
    const progress = restart && SharedProgress.makeBuffer()
    const init = { buffer: shared.buffer, progress, name, flushWithin: flushes ? policy.deadline : undefined }
    const spawnWorker = (): Worker => spawn(file, options, { ...init, runs: supervisor.history.buffer })
    const supervisor: Supervisor = new Supervisor(shared, inbox, spawnWorker, restart, flushes)
    const attach = (task: Task): Effect.Effect<void> => {
      const warning = unknownToOwner(options)
      if (warning !== undefined) log(task.context, Effect.logWarning(warning))
      supervisor.attach(task, () => watchHealth(supervisor, maxAge))
      return container?.attach(task) ?? Effect.void
    }

    return start(
      supervisor.life,
      { schedule: Schedule.recurs(0), name },
      // The last run of `flushWithin` is the worker's to make.
      {
        container,
        policy: { ...policy, flushes: false },
        attach,
        readWakeOn: undefined,
        hooks: supervisor,
        background: !container,
        relationToCreator: container === undefined ? "detached" : undefined
      }
    ).pipe(
      Effect.updateService(Clock.Clock, (clock) => (container === undefined ? clock : lookingFirst(clock, supervisor))),
      Effect.tap((task) =>
        Effect.onInterrupt(restore(Deferred.await(supervisor.started)), () =>
          Effect.withFiber((fiber) => Effect.ignore(beginStop([task], "abandon", fiber)))
        )
      ),
      Effect.map(() => new Handle(supervisor))
    )
  })

/**
 * After the stop the task's only sleep is its deadline, and this Clock looks at shared memory before that ends. A worker
 * with nothing in flight is not late, though the deadline is shorter than its exit takes or this thread was too busy to
 * hear of it.
 */
const lookingFirst = (clock: Clock.Clock, supervisor: Supervisor): Clock.Clock =>
  overrideClock(clock, {
    sleep: (duration: Duration.Duration) =>
      Effect.map(clock.sleep(duration), () => {
        const { shared, thread } = supervisor
        if (shared.has(STOP) && !shared.busy) thread?.settled.openUnsafe()
      })
  })
