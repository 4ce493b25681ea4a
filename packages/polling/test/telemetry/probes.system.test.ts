// @module-tag promtool
// The manual's probes and the shipped rules together: trouble that takes no replica out of service must raise an alert.
import { afterAll, assert, beforeAll, it } from "@effect/vitest"
import { Clock, Effect, Layer, Logger } from "effect"
import { HttpRouter } from "effect/http"
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, PolledValue, PollingGroup, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import { makeDatabase } from "../cluster/sqlite.ts"
import { inRepo } from "../support/exec.ts"
import { HOUR, makePrometheus, MINUTE } from "./prometheus.ts"

let [folder, Probes] = ["", undefined]
beforeAll(async () => {
  mkdirSync(inRepo(".tmp"), { recursive: true })
  folder = mkdtempSync(inRepo(".tmp/probes-"))
  const [, code] = /```ts file=probes\.ts\n([^]*?)```/.exec(readFileSync(inRepo("docs/health.md"), "utf8"))
  writeFileSync(join(folder, "probes.ts"), code)
  ;({ Probes } = await import(join(folder, "probes.ts")))
})
afterAll(() => rmSync(folder, { recursive: true }))

const test = (name, body) =>
  it.effect(name, () => Effect.gen(() => body(makePrometheus())).pipe(Effect.provide(Logger.layer([]))))

const shutdown = Shutdown.interrupt
const NIGHTLY = Cadence.cron("0 3 * * *", { timeZone: "UTC" })
const SLOW = { shardLockExpiration: MINUTE, shardLockRefreshInterval: 20_000, refreshAssignmentsInterval: 20_000 }
const PASS = { ready: true, alive: true }

/** A process with the value "config". `start` gets the layer of its services, and `probe` asks as Kubernetes would. */
const pod = Effect.fnUntraced(function* (prometheus, start, config = Effect.void) {
  const { die, layer } = prometheus.target()
  const services = yield* Layer.build(Layer.merge(layer, Layer.fresh(PollingRegistry.layer)))
  const options = { name: "config", schedule: MINUTE, maxAge: 3 * MINUTE }
  yield* Effect.provideContext(PolledValue.make(config, options), services)
  const made = yield* Effect.provideContext(start, services)
  const { dispose, handler } = HttpRouter.toWebHandler(Probes, { disableLogger: true })
  yield* Effect.addFinalizer(() => Effect.promise(dispose))
  const passes = (path: string) =>
    Effect.promise(async () => (await handler(new Request(`http://127.0.0.1${path}`), services)).ok)
  return { made, die, probe: Effect.all({ ready: passes("/health"), alive: passes("/alive") }) }
})

const sync = (key: string) => (key === "revoked" ? Effect.fail("401") : Effect.void)
const givingUp = Cadence.giveUpOn(MINUTE, () => true)

const inGroup = (rows, entry) => () =>
  Effect.flatMap(PollingGroup.make({ name: "tenants", shutdown }), (group) =>
    PollingGroup.reconcileBy(group, rows, (row) => row, entry)
  )

const tenants = {
  "a group's key has given up": [inGroup(["a", "revoked"], (key) => ({ task: sync(key), schedule: givingUp })), 5],
  "a cluster's key has given up": [
    (database) => database.join(ClusterPolling.layerKeyed("tenants", ["a", "revoked"], sync, { schedule: givingUp })),
    5
  ],
  "a row has a bad cron": [
    inGroup(["* * * * *", "bad"], (row) => ({ task: Effect.void, schedule: Cadence.cron(row) })),
    5
  ],
  "a key is past its maxAge": [
    inGroup(["a", "revoked"], (key) => ({ task: sync(key), schedule: MINUTE, maxAge: 2 * MINUTE })),
    7
  ]
}

for (const [trouble, [start, firesAt]] of Object.entries(tenants)) {
  test(`when ${trouble}, both probes pass and an alert fires`, function* (prometheus) {
    const { probe } = yield* pod(prometheus, start(yield* makeDatabase(SLOW)))
    yield* prometheus.until(10)
    assert.deepStrictEqual(yield* probe, PASS)
    yield* prometheus.expect([["Unhealthy", "tenants", firesAt, 9]])
  })
}

test("a deploy becomes ready though the night has failed and is past its maxAge", function* (prometheus) {
  const options = { name: "nightly-report", schedule: NIGHTLY, maxAge: "26 hours", lastRunAt: -45 * HOUR }
  const { probe } = yield* pod(prometheus, PollingTask.make(Effect.fail("bug"), options))
  yield* prometheus.until(20)
  assert.deepStrictEqual(yield* probe, PASS)
  yield* prometheus.expect([
    ["Unhealthy", "nightly-report", 5, 19],
    ["Failing", "nightly-report", 16, 19]
  ])
})

test("a replica whose config is too old is not ready, and is not restarted", function* (prometheus) {
  const config = Effect.flatMap(Clock.currentTimeMillis, (now) => (now === 0 ? Effect.void : Effect.fail("down")))
  const { probe } = yield* pod(prometheus, Effect.void, config)
  assert.deepStrictEqual(yield* probe, PASS)
  yield* prometheus.until(4)
  assert.deepStrictEqual(yield* probe, { ready: false, alive: true })
})

test("a hung run fails liveness, and its alert outlasts a restart after a single scrape", function* (prometheus) {
  const report = (run) =>
    PollingTask.make(run, { name: "nightly-report", schedule: "1 day", timeout: 90_000, shutdown })
  const first = yield* pod(prometheus, report(Effect.uninterruptible(Effect.sleep(20 * MINUTE))))
  yield* prometheus.until(3)
  assert.deepStrictEqual(yield* first.probe, { ready: true, alive: false })
  yield* first.die
  const second = yield* pod(prometheus, report(Effect.void))
  yield* prometheus.until(25)
  assert.deepStrictEqual(yield* second.probe, PASS)
  yield* prometheus.expect([["Stuck", "nightly-report", 4, 17]])
})
