// What the operator's page costs for a large group, beside a health report in the same process.
import { Effect, Exit, Scope } from "effect"
import { HttpRouter } from "effect/http"
import { PollingGroup, PollingRegistry } from "effect-polling"
import * as PollingAdmin from "effect-polling/PollingAdmin"
import { quantile } from "./sample.ts"
import { ageHeap, cpuOf, finish, profiled, trial } from "./trial.ts"

const [WARM_UP, CALLS] = [6, 7]

const PATHS = [
  "/polling",
  "/polling?name=feeds",
  "/polling?name=feeds&unhealthy=true",
  "/polling?name=feeds&key=feed-0",
  "/polling/api/tasks",
  "/polling/api/tasks?name=feeds"
]

// A stride that is prime shuffles the keys, so that sorting them is real work.
const keys = Array.from({ length: trial.tasks }, (_, index) => `feed-${(index * 7919) % trial.tasks}`)

const scope = Scope.makeUnsafe()
await Effect.runPromise(
  PollingGroup.make<string>({ name: "feeds" }).pipe(
    Effect.flatMap((group) =>
      PollingGroup.reconcile(group, keys, () => ({ task: Effect.void, schedule: "1 hour", maxAge: "2 hours" }))
    ),
    Scope.provide(scope)
  )
)

// The handler is called directly: no socket is opened.
const { dispose, handler } = HttpRouter.toWebHandler(PollingAdmin.layer({ access: "steer" }), { disableLogger: true })

const request = async (path: string): Promise<void> => {
  const response = await handler(new Request(`http://127.0.0.1${path}`))
  const text = await response.text()
  if (response.status !== 200 || !text.includes("feeds")) throw new Error(`${path} gave ${response.status}: ${text}`)
}

const timed = (action: () => Promise<unknown>) => ({ action, costs: [] as Array<number> })
const report = timed(() => Effect.runPromise(PollingRegistry.report))
const requests = PATHS.map((path) => timed(() => request(path)))

ageHeap()
await profiled(async () => {
  for (let turn = 0; turn < WARM_UP + CALLS; turn++) {
    for (const { action, costs } of [report, ...requests]) costs.push((await cpuOf(action)) / 1000)
  }
})
await dispose()
await Effect.runPromise(Scope.close(scope, Exit.void))

const middle = ({ costs }: typeof report): number => quantile(costs.slice(WARM_UP), 0.5)
await finish({ pageCpu: Math.max(...requests.map(middle)), reportCpu: middle(report) })
