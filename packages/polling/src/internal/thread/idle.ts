// On the parent thread: the calls of `awaitIdle`. Each has a number, which the worker sends back when it has done the work
// that it had on hearing of the call.
import * as Effect from "effect/Effect"

export class IdleWaits {
  private readonly waiting: Map<number, (done: Effect.Effect<void>) => void> = new Map()
  private calls: number = 0

  /** The numbers that are still to be answered. */
  get unanswered(): Array<number> {
    return Array.from(this.waiting.keys())
  }

  /** `ask` is to send the number to the worker. */
  await(ask: (call: number) => void): Effect.Effect<void> {
    return Effect.callback((resume) => {
      const call = ++this.calls
      this.waiting.set(call, resume)
      ask(call)
      return Effect.sync(() => this.waiting.delete(call))
    })
  }

  answer(call: number): void {
    const resume = this.waiting.get(call)
    this.waiting.delete(call)
    resume?.(Effect.void)
  }
}
