// What it costs to follow a large table in which one row has changed: by whole rows, and by their ids alone.
import { Effect, Exit, Scope } from "effect"
import { PollingGroup } from "effect-polling"
import { quantile } from "./sample.ts"
import { ageHeap, cpuOf, finish, profiled, trial } from "./trial.ts"

const [WARM_UP, CALLS] = [3, 9]

interface Row {
  readonly id: number
  readonly url: string
  readonly everyMinutes: number
  readonly token: string
}

const table = Array.from({ length: trial.tasks }, (_, id): Row => {
  return { id, url: `https://feeds.example/${id}.xml`, everyMinutes: 60, token: `token-of-customer-${id}` }
})

/** As from a database: each row and each of its strings is a new object. */
const query = (): Array<Row> => JSON.parse(JSON.stringify(table))

let entries = 0
const entry = (minutes: number) => (entries++, { task: Effect.void, schedule: { minutes } })

const scope = Scope.makeUnsafe()
const group = Effect.runSync(Scope.provide(PollingGroup.make<number>(), scope))

const follow = (rows: ReadonlyArray<Row>): Effect.Effect<unknown, unknown> =>
  trial.name === "reconcileBy"
    ? PollingGroup.reconcileBy(
        group,
        rows,
        (row) => row.id,
        (row) => entry(row.everyMinutes)
      )
    : PollingGroup.reconcile(
        group,
        rows.map((row) => row.id),
        () => entry(60)
      )

/** Edits one row, and gives the milliseconds of CPU that following the table then takes, without the query. */
const call = async (number: number): Promise<number> => {
  const id = Math.floor((number * trial.tasks) / (WARM_UP + CALLS))
  table[id] = { id, url: `https://feeds.example/moved/${id}.xml`, everyMinutes: 90, token: "renewed" }
  const effect = follow(query())
  // Or else the call would pay for moving the query's rows to the old generation.
  globalThis.gc?.({ type: "minor" })
  globalThis.gc?.({ type: "minor" })
  return (await cpuOf(() => Effect.runPromise(effect))) / 1000
}

ageHeap()
await Effect.runPromise(follow(query()))
for (let number = 0; number < WARM_UP; number++) await call(number)
const costs: Array<number> = []
await profiled(async () => {
  while (costs.length < CALLS) costs.push(await call(WARM_UP + costs.length))
})

// A contender must not look quick by missing the edit.
const expected = trial.tasks + (trial.name === "reconcileBy" ? WARM_UP + CALLS : 0)
if (entries !== expected) throw new Error(`${trial.name} made ${entries} tasks, and not ${expected}.`)
await Effect.runPromise(Scope.close(scope, Exit.void))
await finish({ reconcileCpu: quantile(costs, 0.5) })
