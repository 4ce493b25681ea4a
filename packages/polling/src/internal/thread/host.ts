// On the parent thread: makes a `PollingThread`. Running its workers is the single run of an ordinary task, so scopes,
// shutdown policies, deadlines and cancels work as they do for any task.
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
import { readStatus, watchHealth } from "./health.ts"
import { Inbox } from "./inbox.ts"
import { refuseWorkersOptions, warningOfUnknownOptions } from "./options.ts"
import { TypeId } from "./protocol.ts"
import { Restart } from "./restart.ts"
import { SharedProgress } from "./sharedProgress.ts"
import { SharedState, STOP } from "./sharedState.ts"
import { fileNameOf, readWorkerFile, spawn, type WorkerOptions } from "./spawn.ts"
import { Supervisor } from "./supervisor.ts"

export interface Options extends WorkerOptions {
  readonly shutdown?: Shutdown | undefined
  readonly restart?: unknown
  readonly maxAge?: unknown
}

export interface Status extends Omit<control.Status, "lastExit" | "state"> {
  readonly state: "running" | "sleeping" | "stopping" | "stopped"
}

const optionalTime = (time: number): Option.Option<number> => (Number.isNaN(time) ? Option.none() : Option.some(time))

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
    const now = readStatus(this.supervisor)
    return {
      state: now.state,
      runs: now.runs,
      failures: now.failures,
      consecutiveFailures: now.consecutiveFailures,
      lastSuccessAt: optionalTime(now.lastSuccessAt),
      nextRunAt: optionalTime(now.nextRunAt),
      runningSince: optionalTime(now.runningSince)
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

/** Starts a worker and waits until its loop has started. Without a `container`, no scope stops it. */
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
    const file = readWorkerFile(source)
    const { flushes, ...policy } = readPolicy(options.shutdown)
    const maxAge = optionalInterval("maxAge", options.maxAge)
    const restart = options.restart === undefined ? undefined : new Restart(describe("restart", options.restart))
    const shared = SharedState.make()
    const inbox = new Inbox(fileNameOf(file), shared, telemetryFor(name)?.metrics)
    const progressBuffer = restart && SharedProgress.makeBuffer()
    const init = {
      stateBuffer: shared.buffer,
      progressBuffer,
      name,
      flushWithin: flushes ? policy.deadline : undefined
    }
    const spawnWorker = (): Worker => spawn(file, options, { ...init, runsBuffer: supervisor.history.buffer })
    const supervisor: Supervisor = new Supervisor(shared, inbox, spawnWorker, restart, flushes)
    const attach = (task: Task): Effect.Effect<void> => {
      const warning = warningOfUnknownOptions(options)
      if (warning !== undefined) log(task.context, Effect.logWarning(warning))
      supervisor.attach(task, () => watchHealth(supervisor, maxAge))
      return container?.attach(task) ?? Effect.void
    }

    return start(
      supervisor.runWorkers,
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
      Effect.updateService(Clock.Clock, (clock) =>
        container === undefined ? clock : deadlineClock(clock, supervisor)
      ),
      Effect.tap((task) =>
        Effect.onInterrupt(restore(Deferred.await(supervisor.started)), () =>
          Effect.withFiber((fiber) => Effect.ignore(beginStop([task], "abandon", fiber)))
        )
      ),
      Effect.map(() => new Handle(supervisor))
    )
  })

/**
 * The Clock that times the deadline of a stop. When the deadline comes, it first reads shared memory. If the worker has
 * no work in flight, the stop succeeds: the worker may only be slow to exit, or the parent too busy to notice.
 */
const deadlineClock = (clock: Clock.Clock, supervisor: Supervisor): Clock.Clock =>
  overrideClock(clock, {
    sleep: (duration: Duration.Duration) =>
      Effect.map(clock.sleep(duration), () => {
        const { shared, current } = supervisor
        if (shared.has(STOP) && !shared.busy) current?.nothingToAwait.openUnsafe()
      })
  })
