// One page of a name's keys, filtered and in order, for the operator's list.
import type { Task } from "../task/state.ts"
import { searchFor } from "../telemetry/displayState.ts"
import { plainKey } from "../telemetry/logs.ts"
import { compareKeys, type KeyQuery } from "../telemetry/registry.ts"

/** A key, with its task unless its row has never been usable. */
export interface Found {
  readonly key: unknown
  readonly task: Task | undefined
}

export const addressOf = (key: unknown, task: Task | undefined): string | number =>
  typeof key === "string" ? key : (task?.history?.key ?? plainKey(key))

/** `compareKeys(a, b) < 0`, with one comparison of the texts. */
const precedes = (a: string | number, b: string | number): boolean =>
  typeof a === typeof b ? a < b : typeof a === "number"

/**
 * Picks a page from keys that come in any order. It holds at most twice as many as it needs. Once it has enough, it
 * turns most keys away with one comparison.
 */
export class KeyPage {
  private readonly query: KeyQuery
  private readonly end: number
  private readonly isFound: (address: string | number) => boolean
  private held: Array<Found & { readonly address: string | number }> = []
  private last: string | number | undefined = undefined

  constructor(query: KeyQuery) {
    this.query = query
    this.end = (query.skip ?? 0) + query.limit
    this.isFound = searchFor(query.search)
  }

  offer(key: unknown, task: Task | undefined, healthy: boolean): void {
    const { after, failing, paused, unhealthy, unpaused } = this.query
    if ((unhealthy && healthy) || (failing && !task?.consecutiveFailures) || (task?.paused ? unpaused : paused)) return
    const address = addressOf(key, task)
    if (this.last !== undefined && !precedes(address, this.last)) return
    if ((after !== undefined && !precedes(after, address)) || !this.isFound(address)) return
    if (this.held.push({ address, key, task }) >= 2 * this.end) this.trim()
  }

  picked(): Array<Found> {
    this.trim()
    return this.held.slice(this.query.skip)
  }

  private trim(): void {
    this.held = this.held.toSorted((a, b) => compareKeys(a.address, b.address)).slice(0, this.end)
    this.last = this.held[this.end - 1]?.address
  }
}
