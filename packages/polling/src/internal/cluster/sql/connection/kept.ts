// The connections that a replica keeps out of the pool: one for its own statements, and a spare.
//
// Runs that fill the pool must not keep the heartbeat waiting. But the replica must never take what the program needs,
// and a connection that listens for notifications never comes back. So it keeps only what the pool can do without.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import { Reserved, statsOf } from "./pool.ts"

/** By client, the connections that its services keep. */
const keptByClient = new WeakMap<object, Set<Reserved>>()

export class KeptConnections {
  private readonly sql: SqlClient
  private readonly scope: Scope.Scope
  private readonly poolSize: number
  private readonly ofClient: Set<Reserved>
  /** The one in use, and then the spare. */
  private readonly own: Array<Reserved> = []
  private listeners: number = 0
  private fetchingSpare: boolean = false

  constructor(sql: SqlClient, scope: Scope.Scope, poolSize: number) {
    this.sql = sql
    this.scope = scope
    this.poolSize = poolSize
    this.ofClient = keptByClient.get(sql.transactionService) ?? new Set()
    keptByClient.set(sql.transactionService, this.ofClient)
  }

  get first(): Reserved | undefined {
    return this.own[0]
  }

  /** Whether the program has any connection out of the pool. */
  readonly programIsBusy: Effect.Effect<boolean> = Effect.suspend(() =>
    Effect.map(statsOf(this.sql), ({ used }) => used > this.ofClient.size)
  )

  /** How many connections the program has for its queries. */
  private get left(): number {
    return this.poolSize - this.listeners - this.ofClient.size
  }

  /** Whether the program would still have a connection. */
  get mayKeepOne(): boolean {
    return this.left > 1
  }

  keep(one: Reserved): Reserved {
    this.own.push(one)
    this.ofClient.add(one)
    return one
  }

  /** Gives back those from this place on, or `count` of them. */
  giveBack(from: number, count: number = Infinity): Effect.Effect<void> {
    const one = (each: Reserved) => (this.ofClient.delete(each), each.giveBack)
    return Effect.suspend(() => Effect.forEach(this.own.splice(from, count), one, { discard: true }))
  }

  /**
   * Takes or gives back connections, so that the program has one, and two beside a spare. No statement may be in flight on
   * them, but for `countListeners`, which is asked only while the program's queries wait.
   */
  adjust(wantsSpare: boolean, countListeners: Effect.Effect<number>): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      const { pending, used } = yield* statsOf(this.sql)
      if (pending > 0 && this.first !== undefined) this.listeners = yield* countListeners
      // The database's count may include other processes of this machine.
      this.listeners = Math.min(this.listeners, Math.max(0, used - this.ofClient.size))
      if (!wantsSpare || this.left < 2) yield* this.giveBack(1)
      if (this.left < 1) yield* this.giveBack(0)
      if (!wantsSpare || this.own.length !== 1 || this.fetchingSpare || this.poolSize - used <= 2) return
      this.fetchingSpare = true
      const fetched = Effect.map(Reserved.from(this.sql, this.scope), (one) => this.keep(one))
      yield* Effect.forkIn(
        Effect.map(Effect.ignore(fetched), () => (this.fetchingSpare = false)),
        this.scope
      )
    })
  }
}
