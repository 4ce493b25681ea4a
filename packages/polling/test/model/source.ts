// The user's side of `wakeOn`: a connection that is pushed to, as with LISTEN. What comes while it is down is gone.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Stream from "effect/Stream"
import type { Machine } from "./machine.ts"
import type { Push, WakeOn } from "./program.ts"
import type { Event } from "./trace.ts"

const PULLED: Record<Push, Effect.Effect<readonly [void], string | Cause.Done>> = {
  element: Effect.succeed([undefined]),
  failure: Effect.fail("broken"),
  defect: Effect.die("broken"),
  end: Cause.done()
}

export class Source {
  /** What has been pushed and not yet pulled, while the Stream is listening. */
  inbox: Array<Push> | undefined = undefined
  /** The Stream was interrupted, and its slow finalizer is running. */
  releasing = false
  private reader: (() => void) | undefined = undefined
  private starts = 0
  private readonly task: number
  private readonly spec: WakeOn
  private readonly machine: Machine
  private readonly trace: Array<Event>

  constructor(task: number, spec: WakeOn, machine: Machine, trace: Array<Event>) {
    this.task = task
    this.spec = spec
    this.machine = machine
    this.trace = trace
  }

  get stream(): Stream.Stream<void, string> {
    const connect = Effect.sync(() => {
      this.trace.push({ is: "listen", task: this.task })
      this.inbox = [...(this.spec.starts[this.starts++] ?? [])]
      return Stream.fromPull(Effect.succeed(this.pull()))
    })
    return Stream.unwrap(Effect.acquireRelease(connect, (_, exit) => this.disconnect(exit)))
  }

  /** A reader that is waiting goes on at once, so that a push from a run reaches the task from inside that run. */
  push(what: Push): void {
    this.inbox?.push(what)
    this.reader?.()
  }

  private pull(): (typeof PULLED)[Push] {
    return Effect.callback((resume) => {
      this.reader = () => {
        const what = this.inbox?.shift()
        if (what === undefined) return
        this.reader = undefined
        this.trace.push({ is: "pulled", task: this.task, what })
        resume(PULLED[what])
      }
      this.reader()
    })
  }

  private disconnect(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    this.inbox = this.reader = undefined
    if (this.spec.finalizer === undefined || !Exit.hasInterrupts(exit)) return Effect.void
    this.releasing = true
    return Effect.map(this.machine.sleep(this.spec.finalizer), () => void (this.releasing = false))
  }
}
