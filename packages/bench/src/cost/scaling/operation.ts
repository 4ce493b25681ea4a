// What an operation of the scaling scenario is, and the parts that several are made of.
import { Effect, Latch, Layer, type Scope } from "effect"
import { PollingGroup } from "effect-polling"
import { HttpRouter } from "effect/http"

export type Job = Effect.Effect<unknown, unknown>

export interface Operation {
  /** N. It is large enough for work that grows with its square to show. */
  readonly size: number
  /** Makes `n` of what grows, and gives the job that is measured. */
  readonly setUp: (n: number) => Effect.Effect<Job, unknown, Scope.Scope>
}

export const operation = (
  size: number,
  setUp: (n: number) => Generator<Effect.Effect<unknown, unknown, Scope.Scope>, Job>
): Operation => ({ size, setUp: (n) => Effect.gen(() => setUp(n)) })

/** No run but the first falls due while an operation is measured. */
export const HOURLY = { schedule: "1 hour" } as const

export const range = (n: number): Array<number> => Array.from({ length: n }, (_, index) => index)

/** A stride that is prime shuffles them, so that sorting them is real work. */
export const keysOf = (n: number): Array<string> => range(n).map((index) => `key-${(index * 7919) % n}`)

export const each = <A, R>(
  all: ReadonlyArray<A>,
  action: (one: A) => Effect.Effect<unknown, unknown, R>
): Effect.Effect<void, unknown, R> => Effect.forEach(all, (one) => action(one), { discard: true })

/** An operation must not look quick by leaving its work undone. */
export const expectCount = (count: number, expected: number): Effect.Effect<void> =>
  count === expected ? Effect.void : Effect.die(new Error(`There are ${count}, and not ${expected}.`))

export interface Counter {
  /** A task that counts its runs. */
  readonly run: Effect.Effect<void>
  /** Waits for this many runs in all. */
  readonly reaches: (runs: number) => Effect.Effect<void>
}

export const makeCounter = (): Counter => {
  const reached = Latch.makeUnsafe()
  let [runs, wanted] = [0, Infinity]
  return {
    run: Effect.sync(() => void (++runs === wanted && reached.openUnsafe())),
    reaches: (count) =>
      Effect.suspend(() => {
        wanted = count
        reached.closeUnsafe()
        return runs >= count ? Effect.void : reached.await
      })
  }
}

/** A group that is named "job", with `n` keys. */
export const groupOf = Effect.fnUntraced(function* (
  n: number,
  task: Job = Effect.void,
  options?: PollingGroup.Options
) {
  const group = yield* PollingGroup.make<string>({ name: "job", ...options })
  yield* PollingGroup.reconcile(group, keysOf(n), () => ({ task, ...HOURLY }))
  return group
})

/** Gives the function that makes a request to the page, or with a body to its API. No socket is opened. */
export const openPage = Effect.gen(function* () {
  const PollingAdmin = yield* Effect.promise(() => import("effect-polling/PollingAdmin"))
  const layer = Layer.provide(PollingAdmin.layer({ access: "steer" }), Layer.succeedContext(yield* Effect.context()))
  const { handler } = yield* Effect.acquireRelease(
    Effect.sync(() => HttpRouter.toWebHandler(layer, { disableLogger: true })),
    ({ dispose }) => Effect.promise(dispose)
  )
  const request = (path: string, body?: object): Job =>
    Effect.promise(async () => {
      const post = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) }
      const response = await handler(new Request(`http://127.0.0.1/polling${path}`, body && post))
      const text = await response.text()
      if (!response.ok) throw new Error(`${path} gave ${response.status}: ${text}`)
    })
  // The first request builds the routes.
  yield* request("/api/tasks?name=job").pipe(Effect.ignoreCause)
  return request
})
