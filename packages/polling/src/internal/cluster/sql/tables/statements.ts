// The tables in SQL: each statement, on the connection that it belongs on.
import * as Effect from "effect/Effect"
import type { Connections } from "../connection/connections.ts"
import type { Database } from "./database.ts"
import * as Details from "./details.ts"
import { forget } from "./forget.ts"
import * as Leases from "./leases.ts"
import * as Polls from "./polls.ts"
import { prepare } from "./migrations.ts"
import * as Names from "./names.ts"
import * as Requests from "./requests.ts"
import * as Rows from "./rows.ts"
import * as Shards from "./shards.ts"
import * as Steering from "./steering.ts"
import type { Query, Tables } from "./tables.ts"
import * as Values from "./values.ts"
import * as Workloads from "./workloads.ts"

export const makeTables = (db: Database, connections: Connections, service: string): Tables => {
  const on =
    (route: "own" | "pooled" | "forCaller") =>
    <Args extends ReadonlyArray<unknown>, A>(statements: (db: Database, ...args: Args) => Query<A>) =>
    (...args: Args): Query<A> =>
      connections[route](Effect.suspend(() => statements(db, ...args)))
  const [own, pooled, forCaller] = [on("own"), on("pooled"), on("forCaller")]
  /** Outside a caller's transaction these serve many runs at once, so none may hang. */
  const forRuns =
    <Args extends ReadonlyArray<unknown>, A>(statements: (db: Database, ...args: Args) => Query<A>) =>
    (...args: Args): Query<A> =>
      Effect.flatMap(connections.inTransaction, (inside) => (inside ? forCaller : pooled)(statements)(...args))
  const { ownsSession } = connections

  return {
    prepare: connections.forSchema(prepare(db, service)),
    openLease: (...args) => own(Leases.open)(ownsSession, ...args),
    renewLease: (...args) => own(Leases.renew)(ownsSession, ...args),
    closeLease: own(Leases.close),
    revokeExpired: own(Leases.revokeExpired),
    retimeLeases: own(Leases.retime),
    freeAbandoned: own(Leases.freeAbandoned),
    holdUps: own(Leases.holdUps),
    // Replicas that insert the same keys wait for each other.
    insertKeys: pooled(Names.insertKeys),
    sweep: pooled(Names.sweep),
    poll: own(Polls.poll),
    totals: own(Polls.totals),
    owned: own(Polls.owned),
    adoptable: own(Polls.adoptable),
    adoptableAmong: own(Polls.adoptableAmong),
    fold: own(Requests.fold),
    claim: own(Rows.claim),
    askFor: own(Rows.askFor),
    save: own(Rows.save),
    release: own(Rows.release),

    announce: own(Shards.announce),
    withdraw: own(Shards.withdraw),
    runners: own(Shards.runners),
    lockShards: own(Shards.lock),
    keepShards: own(Shards.keep),
    unlockShards: own(Shards.unlock),

    command: forCaller(Steering.command),
    foldGiven: pooled(Requests.fold),
    figures: forCaller(Steering.figures),
    names: forCaller(Steering.names),
    keys: forCaller(Steering.keys),
    nameViews: forCaller(Details.nameViews),
    keyViews: forCaller(Details.keyViews),
    nameState: forCaller(Workloads.nameState),
    workloads: forCaller(Workloads.workloads),
    forget: forCaller(forget),

    readValues: (ids) =>
      Effect.flatMap(connections.inTransaction, (inside) =>
        (inside ? forCaller(Values.readInTransaction) : pooled(Values.read))(ids)
      ),
    writeValues: forRuns(Values.write),
    eraseValues: forRuns(Values.erase),
    valueKeys: forCaller(Values.keys)(),
    countValues: forCaller(Values.count)(),

    hasImported: connections.forSchema(Effect.suspend(() => Values.hasImported(db))),
    import: (...args) => connections.forSchema(Values.importSome(db, ...args)),
    finishImport: (count) => connections.forSchema(Values.finishImport(db, count)),
    importedRecords: own(Values.importedRecords)
  }
}
