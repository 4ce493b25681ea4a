// Builds what `layerSql` provides.
import * as Clock from "effect/Clock"
import type { Sharding } from "effect/cluster/Sharding"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import { SqlClient } from "effect/sql/SqlClient"
import { Control } from "./control.ts"
import { Database } from "./tables/database.ts"
import { claimOf } from "./replica/heldRow.ts"
import { SqlHost } from "./host.ts"
import { hasImported, importAll } from "./imported.ts"
import { makeLink } from "./replica/link.ts"
import { migrate } from "./tables/migrations.ts"
import { Replica } from "./replica/replica.ts"
import { makeMembership } from "./sharding/membership.ts"
import { type Options, readSettings } from "./settings.ts"
import { tablePrefix } from "./tables/text.ts"
import { makeValues } from "./values.ts"

/** A polling layer asks for no more than `Sharding`, and finds out here whether that is one of `layerSql`. */
export const sqlHosts: WeakMap<Sharding["Service"], SqlHost> = new WeakMap()

export const makeServices = Effect.fnUntraced(function* (options: Options) {
  const timings = readSettings(options)
  const { importFrom, service } = options
  const db = new Database(yield* SqlClient, yield* tablePrefix(service), yield* Clock.Clock)
  yield* migrate(db, service)
  const imported = yield* hasImported(db)
  if (importFrom !== undefined && !imported) yield* Effect.orDie(Effect.provide(importAll(db), importFrom))

  const link = yield* makeLink(db, timings)
  const replica = new Replica(link, imported || importFrom !== undefined)
  link.fork(replica.run)
  // A lease that is left behind expires.
  yield* Effect.addFinalizer(() => link.outage.tidyUp(replica.lease.close))
  const singletons = yield* Scope.fork(yield* Effect.scope)
  const membership = yield* makeMembership(link, replica.lease.renew)
  sqlHosts.set(membership.sharding, new SqlHost(replica, membership, singletons))
  return {
    sharding: membership.sharding,
    values: makeValues(link, (fiber) => claimOf(replica, fiber)),
    control: new Control(db, service, 2 * replica.grace, () => replica.lookNow())
  }
})
