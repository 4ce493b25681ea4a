// Compiled, never run. A cadence's callbacks know the result of a promise's function, also if that takes the checker.
import { expectTypeOf } from "vitest"
import { Cadence, PollingPromise } from "../../src/index.ts"

type Page = { readonly more: boolean; readonly wait: number }
declare const getPage: (signal?: AbortSignal) => Promise<Page>
const retry = { initial: 5, max: 50 }

expectTypeOf(
  PollingPromise.start(({ cutOff }) => getPage(cutOff), { schedule: Cadence.drain(5, (page) => page.more) })
).toEqualTypeOf<PollingPromise.PollingPromise<Page>>()
PollingPromise.start(async ({ signal }) => await getPage(signal), { schedule: Cadence.until(5, (page) => !page.more) })
PollingPromise.start(({ signal }) => getPage(signal), {
  schedule: Cadence.backoff(Cadence.selfUpdating({ initial: 5, next: (page) => page.wait }), retry)
})
PollingPromise.start(({ signal }) => getPage(signal), {
  schedule: Cadence.giveUpOn(
    Cadence.backoff(
      Cadence.drain(5, (page) => page.more),
      { ...retry, retryAfter: (error) => (expectTypeOf(error).toBeUnknown(), 5) }
    ),
    (error, failures) => error instanceof TypeError || failures > 3
  ),
  lastRunAt: new Date()
})
PollingPromise.start(({ signal }) => getPage(signal), {
  schedule: Cadence.selfUpdating({ initial: 5, next: (page) => page.wait })
})
void PollingPromise.waitFor(({ signal }) => getPage(signal), {
  until: (page) => !page.more,
  schedule: Cadence.selfUpdating({ initial: 5, next: (page) => page.wait })
})
PollingPromise.start(() => {}, { schedule: Cadence.dynamic({ initial: 5, next: async () => "5 seconds" as const }) })
