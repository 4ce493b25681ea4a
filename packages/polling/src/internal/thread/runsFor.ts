// On the owner's thread: the runs that `runFor` has asked for. Each is kept until a worker has begun it, so that neither
// a crash nor a stop loses one without a word.
import type { SharedState } from "./sharedState.ts"

export class RunsFor {
  private readonly shared: SharedState
  private readonly times: Array<number> = []

  constructor(shared: SharedState) {
    this.shared = shared
  }

  add(scheduledAt: number): void {
    this.forgetBegun()
    this.times.push(scheduledAt)
  }

  /** The `scheduledAt` of each that no worker has begun, oldest first. */
  get waiting(): ReadonlyArray<number> {
    this.forgetBegun()
    return this.times
  }

  private forgetBegun(): void {
    this.times.splice(0, this.shared.set("begunFor", 0))
  }
}
