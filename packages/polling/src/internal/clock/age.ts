import type { Timers } from "./timers.ts"

/** The time since a task's last success, or since its start. It counts time spent suspended, and never goes back. */
export class Age {
  /** The `maxAge` option, in milliseconds. */
  max: number
  private readonly timers: Timers
  private since: number

  constructor(timers: Timers, max: number) {
    this.timers = timers
    this.max = max
    this.since = timers.monotonicWithSuspend()
  }

  /** In whole milliseconds. */
  get current(): number {
    return Math.max(0, Math.floor(this.timers.monotonicWithSuspend() - this.since))
  }

  /** Makes it `millis` old. */
  reset(millis: number = 0): void {
    this.since = this.timers.monotonicWithSuspend() - millis
  }
}
