// Ties tasks and groups to the scope that owns them.
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { shared } from "../runtime/shared.ts"
import { reportTimeout } from "./deadline.ts"
import { beginStop, stopBeforeFirstRun, tellToStop } from "./stop.ts"
import type { Container, Task } from "./state.ts"
import { type RunRef, refToRun } from "./userCode.ts"

/** A single task, or a group, whose `close` gives the tasks that are to be stopped. */
type Member = Task | { readonly flushes?: boolean; close(): ReadonlyArray<Task> }

const isTask = (member: Member): member is Task => !("close" in member)

const flushes = (member: Member): boolean =>
  isTask(member) ? member.policy.flushes || member.hooks?.worker?.flushes === true : member.flushes === true

/**
 * Everything that polls in one scope.
 *
 * Finalizers run one after another, so ten tasks would take ten deadlines to close. Here the first of their finalizers
 * stops them all, and each then waits for its own task at its own place in the scope's order.
 *
 * Tasks that flush go on until the first of their own finalizers. What was added to the scope after them closes before
 * them, and may still fill their buffers.
 */
export class ScopeContainer implements Container {
  readonly scope: Scope.Scope
  /**
   * It is read once, with the scope's first task. So a scope that had tasks before a run began does not count as that
   * run's.
   */
  readonly madeIn: RunRef | undefined = refToRun(Fiber.getCurrent())
  /** Each member's finalizer is in a child scope, because closing that is the one way to take a finalizer out. */
  private readonly members: Map<Member, Scope.Closeable> = new Map()
  private readonly waits: Map<Member, Effect.Effect<void>> = new Map()

  constructor(scope: Scope.Scope) {
    this.scope = scope
  }

  /** False from the moment that the scope begins to close, which can be long before our finalizers have their turn. */
  get open(): boolean {
    return this.scope.state._tag !== "Closed"
  }

  /** Run it uninterruptibly. In a closed scope it stops a task at once. */
  attach(member: Member): Effect.Effect<void> {
    const child = Scope.forkUnsafe(this.scope)
    const join = Effect.withFiber((fiber) => {
      if (this.open) this.members.set(member, child)
      // The scope is closing. Only this task is stopped here, since the fiber that closes the scope stops the others.
      else if (isTask(member)) return stopBeforeFirstRun(member, fiber)
      return Effect.void
    })
    const finalizer =
      isTask(member) && member.container === this ? finalizeTask.bind(member) : () => this.finalize(member)
    return Effect.andThen(Scope.addFinalizerExit(child, finalizer), join)
  }

  /** A task that a fault has ended stays in the registry, and so stays a member, until it is dismissed. */
  ended(task: Task): void {
    if (task.fault === undefined || task.listing === undefined) this.forget(task)
  }

  dismiss(task: Task): void {
    if (task.ended) this.forget(task)
  }

  private forget(task: Task): void {
    const child = this.members.get(task)
    this.members.delete(task)
    // The finalizer that this returns has nothing left to stop.
    if (child !== undefined) Scope.closeUnsafe(child, Exit.void)
  }

  finalize(member: Member): Effect.Effect<void> {
    return Effect.withFiber((fiber) => {
      if (this.members.has(member)) this.stopAll(fiber, flushes(member))
      const wait = this.waits.get(member)
      this.waits.delete(member)
      return wait ?? Effect.void
    })
  }

  private stopAll(caller: Fiber.Fiber<unknown, unknown>, flushing: boolean): void {
    const chosen = Array.from(this.members.keys()).filter((m) => flushing || !flushes(m))
    const members = chosen.map((m) => [m, isTask(m) ? [m] : m.close()] as const)
    for (const member of chosen) this.members.delete(member)
    // An interrupted fiber runs no error handler. So after SIGTERM, `runMain` would exit without a word of the defect.
    const { state } = this.scope
    const closerIsInterrupted = state._tag === "Closed" && Exit.hasInterrupts(state.exit)
    // Several members get the stop signal together. A lone one gets it from `beginStop`, which saves a pass over a
    // large group.
    if (members.length > 1) tellToStop(members.flatMap(([, tasks]) => tasks))
    for (const [member, tasks] of members) {
      const wait = beginStop(tasks, "close", caller)
      if (wait !== Effect.void)
        this.waits.set(member, Effect.orDie(closerIsInterrupted ? Effect.tapError(wait, reportTimeout) : wait))
    }
  }
}

/** Each task keeps a finalizer for life, and a function bound only to `this` takes less memory than a closure. */
function finalizeTask(this: Task): Effect.Effect<void> {
  // The cast is safe: `attach` has checked it.
  return (this.container as ScopeContainer).finalize(this)
}

const byScope = shared("scopes 3", () => new WeakMap<Scope.Scope, ScopeContainer>())

export const containerOf = (scope: Scope.Scope): ScopeContainer => {
  let container = byScope.get(scope)
  if (container === undefined) byScope.set(scope, (container = new ScopeContainer(scope)))
  return container
}
