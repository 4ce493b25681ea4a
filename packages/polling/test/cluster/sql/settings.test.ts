import { assert, describe, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { SqlClient } from "effect/sql"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { defectOf } from "../../support/index.ts"
import { makeDatabase } from "../sqlite.ts"

describe("what is refused when the layer is built", () => {
  for (const [options, message] of [
    [{ service: "" }, /Invalid service.*"billing"/],
    [{ service: undefined }, /Invalid service/],
    [{ shardLockExpiration: "30s" }, /Invalid shardLockExpiration: "30s".*"30 seconds"/],
    [{ shardLockRefreshInterval: 0 }, /Invalid shardLockRefreshInterval/],
    [{ refreshAssignmentsInterval: Infinity }, /Invalid refreshAssignmentsInterval/],
    [{ importFrom: "old_table" }, /Invalid importFrom.*KeyValueStore.layerSql/]
  ] as const) {
    it.effect(`${Object.entries(options)}`, () =>
      Effect.gen(function* () {
        assert.match((yield* defectOf((yield* makeDatabase()).join(Layer.empty, options as never))).message, message)
      })
    )
  }

  for (const [name, dialect, driver] of [
    ["MySQL", "mysql", "mysql2"],
    ["D1", "sqlite", "d1"]
  ]) {
    it.effect(`another database, by its name: ${name}`, () =>
      Effect.gen(function* () {
        const client = { driver, withoutTransforms: () => client, onDialect: (cases) => cases[dialect]() }
        const built = Layer.build(ClusterPolling.layerSql({ service: "a" }))
        const defect = yield* defectOf(Effect.provideService(built, SqlClient.SqlClient, client as never))
        assert.match(defect.message, new RegExp(`"${name}".*PostgreSQL or SQLite`))
      })
    )
  }

  it.effect("a shardGroup", () =>
    Effect.gen(function* () {
      const app = ClusterPolling.layer("job", Effect.void, { schedule: 1, shardGroup: "gpu" })
      assert.match((yield* defectOf((yield* makeDatabase()).join(app))).message, /Invalid shardGroup: "gpu"/)
    })
  )
})
