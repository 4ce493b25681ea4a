import { assert, describe } from "@effect/vitest"
import { Duration, Effect, Fiber, Schedule } from "effect"
import { TestClock } from "effect/testing"
import * as HttpSource from "../../src/HttpSource.ts"
import { Cadence, PolledValue, PollingTask, Shutdown } from "../../src/index.ts"
import { owned } from "../support/index.ts"
import { clients, type Reply, reply, serve } from "../support/server.ts"
import { chunked, LATER, MONDAY, N, ok, poll, pollOnce, secondsToNext } from "./overHttp.ts"
import { testsWith } from "./support.ts"

const until = (holds: () => boolean) => TestClock.withLive(Effect.repeat(Effect.sleep(2), { until: holds }))

/** Real time, in which a request that should not be made would arrive. */
const settle = TestClock.withLive(Effect.sleep(60))

describe.each(clients)("with the %s client", (_, client) => {
  const test = testsWith(client)

  describe("a server's delay", () => {
    const delayAfter = Effect.fnUntraced(function* (answer: Reply, options?: HttpSource.Options) {
      const server = yield* serve(ok(1), answer)
      const value = yield* poll(HttpSource.json(server.url, N, options))
      yield* Effect.exit(PolledValue.refresh(value))
      return yield* secondsToNext(value)
    })
    const busy = (retryAfter: string) => chunked(503, { "retry-after": retryAfter, date: MONDAY })

    test("Retry-After is read as seconds and as each form of date, by the server's clock", function* () {
      const dates = ["Mon, 05 Jan 2026 10:02:00 GMT", "Monday, 05-Jan-26 10:02:00 GMT", "Mon Jan  5 10:02:00 2026"]
      for (const text of ["120", ...dates]) assert.strictEqual(yield* delayAfter(busy(text)), 120, text)
    })

    test("without a Date header, a date counts by Effect's Clock", function* () {
      yield* TestClock.setTime(Date.parse(MONDAY))
      const undated: Reply = (response, request) => {
        response.sendDate = false
        chunked(429, { "retry-after": LATER })(response, request)
      }
      assert.strictEqual(yield* delayAfter(undated), 7)
    })

    test("a Retry-After that cannot be read, or is past, leaves the schedule's interval", function* () {
      const dates = ["Mon, 05 Foo 2027 10:00:00 GMT", "Mon, 05 Jan 2026 09:00:00 GMT", "May 2099"]
      for (const text of ["soon", "", "-5", "0", "1e3", "0x10", "12.5.2099", ...dates]) {
        assert.strictEqual(yield* delayAfter(busy(text)), 1, text)
      }
    })

    test("the delay is capped at an hour, or at maxServerDelay", function* () {
      assert.strictEqual(yield* delayAfter(busy("9".repeat(400))), 3600)
      assert.strictEqual(yield* delayAfter(ok(1, { "x-poll-interval": 600 }), { maxServerDelay: "1 minute" }), 60)
    })

    test("X-Poll-Interval holds through a 304, and ends with a response that lacks it", function* () {
      const server = yield* serve(ok(1, { etag: '"a"', "x-poll-interval": 60 }), chunked(304), ok(2))
      const value = yield* poll(HttpSource.json(server.url, N))
      for (const [requests, next] of [
        [2, 60],
        [3, 1]
      ]) {
        yield* TestClock.adjust("59 seconds")
        assert.strictEqual(yield* secondsToNext(value), 1)
        yield* pollOnce(value)
        assert.deepStrictEqual([server.requests.length, yield* secondsToNext(value)], [requests, next])
      }
    })

    test("it holds under every schedule and through reschedule, and never shortens an interval", function* () {
      const server = yield* serve(ok(1), chunked(429, { "retry-after": 90 }))
      const value = yield* poll(HttpSource.json(server.url, N))
      yield* pollOnce(value)
      for (const schedule of [0, Cadence.fixedRate(10), Cadence.backoff(10, Schedule.exponential(1))]) {
        yield* PollingTask.reschedule(value.task, schedule)
        assert.strictEqual(yield* secondsToNext(value), 90)
      }
      yield* PollingTask.reschedule(value.task, "5 minutes")
      assert.strictEqual(yield* secondsToNext(value), 300)
    })

    const hangUp: Reply = (_, { socket }) => socket.destroy()

    test("stands when a refresh fails, whatever response it came on", function* () {
      for (const asking of [
        reply(200, { "x-poll-interval": 60 }, "a"),
        reply(200, { "retry-after": 60 }, "a"),
        reply(429, { "retry-after": 60 }),
        reply(503, { "x-poll-interval": 60 })
      ]) {
        for (const failing of [reply(502), reply(503, { "retry-after": 2 }), hangUp]) {
          const value = yield* poll(HttpSource.text((yield* serve(reply(200, {}, "a"), asking, failing)).url))
          yield* Effect.exit(PolledValue.refresh(value))
          yield* TestClock.adjust("10 seconds")
          yield* Effect.flip(PolledValue.refresh(value))
          assert.strictEqual(yield* secondsToNext(value), 50)
          yield* PollingTask.cancel(value.task)
        }
      }
    })

    test("X-Poll-Interval holds through an outage, and for the 304 after it", function* () {
      const server = yield* serve(reply(200, { etag: '"a"', "x-poll-interval": 60 }, "a"), reply(502), reply(304))
      const value = yield* poll(HttpSource.text(server.url))
      for (const requests of [2, 3]) {
        yield* TestClock.adjust("60 seconds")
        assert.deepStrictEqual([yield* secondsToNext(value), server.requests.length], [60, requests])
      }
    })

    test("ends with a good answer that asks for none", function* () {
      const server = yield* serve(reply(200, {}, "a"), reply(503, { "retry-after": 600 }), reply(200, {}, "b"))
      const value = yield* poll(HttpSource.text(server.url))
      yield* Effect.flip(PolledValue.refresh(value))
      yield* PolledValue.refresh(value)
      assert.strictEqual(yield* secondsToNext(value), 1)
    })

    const retried = <A, E, R>(source: Effect.Effect<A, E, R>) => Effect.retry(source, Schedule.spaced(50))
    const ways: Record<string, (url: string) => Effect.Effect<unknown, unknown, unknown>> = {
      "in a value": (url) => poll(retried(HttpSource.text(url))),
      "that is made anew each time": (url) => poll(retried(Effect.suspend(() => HttpSource.text(url)))),
      "on its own": (url) => retried(HttpSource.text(url))
    }
    for (const [how, run] of Object.entries(ways)) {
      test(`holds back a retry around a source ${how}, for longer than its timeout`, function* () {
        const server = yield* serve(reply(429, { "retry-after": 30 }), reply(200, {}, "a"))
        const loading = yield* Effect.forkChild(run(server.url))
        yield* until(() => server.requests.length === 1)
        yield* settle
        yield* TestClock.adjust(29_999)
        yield* settle
        assert.strictEqual(server.requests.length, 1)
        yield* TestClock.adjust("1 second")
        yield* Fiber.join(loading)
      })
    }

    test("a stop ends the wait of a retry", function* () {
      const server = yield* serve(reply(429, { "retry-after": 600 }))
      const options = { schedule: 10, initial: "", shutdown: Shutdown.wait }
      const { close } = yield* owned(PolledValue.make(Effect.retry(HttpSource.text(server.url), { times: 1 }), options))
      yield* until(() => server.requests.length === 1)
      yield* settle
      yield* close
      assert.strictEqual(server.requests.length, 1)
    })

    test("is in the error as retryAfter, up to maxServerDelay", function* () {
      const { url } = yield* serve(reply(429, { "retry-after": 7 }), reply(429, { "retry-after": 600 }), reply(429))
      const failure = Effect.flip(HttpSource.text(url, { maxServerDelay: "1 minute" }))
      const waits = (yield* Effect.replicateEffect(failure, 3)).map(({ retryAfter }) => retryAfter)
      assert.deepStrictEqual(
        waits.map((wait) => wait && Duration.toSeconds(wait)),
        [7, 60, undefined]
      )
    })
  })
})
