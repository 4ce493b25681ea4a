import { NodeServices } from "@effect/platform-node"
import { assert, describe, it } from "@effect/vitest"
import { Effect, FileSystem, Layer, Option, Schema } from "effect"
import { KeyValueStore } from "effect/persistence"
import { TestClock } from "effect/testing"
import { readFileSync } from "node:fs"
import * as Cursor from "../../src/Cursor.ts"
import { PollingTask } from "../../src/index.ts"
import { defectOf, owned, withLogs } from "../support/index.ts"

const NAME = "effect-polling-cursor-feed"
const options = { key: "feed", schema: Schema.Int, initial: 0 }

const refusal = new KeyValueStore.KeyValueStoreError({ method: "set", message: "the disk is full" })

/** A store in a Map. `onSet` may take over a write, which it is given with its number, counted from 1. */
const storeOf = (
  onSet?: (write: number, key: string, text: string) => Effect.Effect<void, typeof refusal> | undefined
) => {
  const entries = new Map<string, string>()
  const writes: Array<string> = []
  const store = KeyValueStore.makeStringOnly({
    get: (key) => Effect.sync(() => entries.get(key)),
    set: (key, text) => {
      writes.push(key)
      return onSet?.(writes.length, key, text) ?? Effect.sync(() => void entries.set(key, text))
    },
    remove: () => Effect.die("remove"),
    clear: Effect.die("clear"),
    size: Effect.die("size"),
    keys: Effect.die("keys")
  })
  return { entries, writes, store, use: Effect.provideService(KeyValueStore.KeyValueStore, store) }
}

/** A cursor that goes up by one, and the positions that its step was given. */
const counter = (key = "feed") => {
  const given: Array<number> = []
  const step = (cursor: number) => Effect.sync(() => (given.push(cursor), { cursor: cursor + 1 }))
  return { given, run: Cursor.make({ ...options, key }, step) }
}

describe("a cursor", () => {
  it.effect("starts at initial, and a new task goes on where the last one stopped", () =>
    Effect.gen(function* () {
      const [first, second] = [counter(), counter()]
      const { close } = yield* owned(PollingTask.make(first.run, { schedule: 10 }))
      yield* TestClock.adjust(20)
      yield* close
      assert.deepStrictEqual(yield* second.run, { cursor: 4 })
      assert.deepStrictEqual([first.given, second.given], [[0, 1, 2], [3]])
    }).pipe(Effect.provide(KeyValueStore.layerMemory))
  )

  it.effect("sees a position that another process has moved", () =>
    Effect.gen(function* () {
      const [here, there] = [counter(), counter()]
      yield* Effect.all([here.run, there.run, here.run])
      assert.deepStrictEqual(here.given, [0, 2])
    }).pipe(storeOf().use)
  )

  it.effect("writes nothing for a position that is unchanged", () =>
    Effect.gen(function* () {
      const { use, writes } = storeOf()
      const schema = Schema.Struct({ page: Schema.Int, etag: Schema.String })
      const to = (page: number) =>
        Cursor.make({ key: "feed", schema, initial: { page: 0, etag: "" } }, () =>
          Effect.succeed({ cursor: { etag: "", page } })
        ).pipe(
          use,
          Effect.map(() => writes.length)
        )
      assert.deepStrictEqual(yield* Effect.forEach([0, 1, 1], to), [0, 2, 2])
    })
  )

  it.effect("gives the same position after a failure, a defect and a timeout", () =>
    Effect.gen(function* () {
      const given: Array<number> = []
      const outcomes = [Effect.void, Effect.fail("down"), Effect.die("bug"), Effect.never, Effect.void, Effect.void]
      const run = Cursor.make(options, (cursor) => Effect.as(outcomes[given.push(cursor) - 1]!, { cursor: cursor + 1 }))
      yield* PollingTask.make(run, { schedule: 10, timeout: 5, onFailure: () => Effect.void })
      yield* TestClock.adjust(55)
      assert.deepStrictEqual(given, [0, 1, 1, 1, 1, 2])
    }).pipe(storeOf().use)
  )

  it.effect("stores a cursor that the step changed in place, but not if the step then fails", () =>
    Effect.gen(function* () {
      const initial = [0]
      const push = (n: number, then: Effect.Effect<void, string>) =>
        Cursor.make({ key: "feed", schema: Schema.mutable(Schema.Array(Schema.Int)), initial }, (cursor) => {
          cursor.push(n)
          return Effect.as(then, { cursor })
        })
      yield* Effect.flip(push(1, Effect.fail("down")))
      yield* push(2, Effect.void)
      assert.deepStrictEqual([yield* push(3, Effect.void), initial], [{ cursor: [0, 2, 3] }, [0]])
    }).pipe(storeOf().use)
  )

  it.effect("tells a stored null, undefined or None from no position", () =>
    Effect.gen(function* () {
      const back = <S extends Schema.Codec<unknown, unknown>>(schema: S, initial: S["Type"], cursor: S["Type"]) => {
        const run = Cursor.make({ key: "feed", schema, initial }, (given) => Effect.succeed({ cursor, given }))
        return Effect.andThen(run, run).pipe(
          Effect.map(({ given }) => given),
          storeOf().use
        )
      }
      assert.isNull(yield* back(Schema.NullOr(Schema.Int), 1, null))
      assert.isUndefined(yield* back(Schema.UndefinedOr(Schema.Int), 1, undefined))
      assert.deepStrictEqual(yield* back(Schema.Option(Schema.Int), Option.some(1), Option.none()), Option.none())
    })
  )

  it.effect("keeps keys of any text apart in a folder, also one that ignores case", () =>
    Effect.gen(function* () {
      const fs = yield* FileSystem.FileSystem
      const folder = yield* fs.makeTempDirectoryScoped()
      const long = "é".repeat(300)
      const keys = [
        "a",
        "A",
        "_41_",
        "a.spare",
        ".",
        "..",
        "../up",
        "a\0b",
        "\ud800",
        "\ud801",
        "*?\n",
        long,
        `${long}.`
      ]
      const counters = [...keys, "x".repeat(150), "x".repeat(151)].map((key) => counter(key))
      yield* Effect.forEach([...counters, ...counters], ({ run }) => run).pipe(
        Effect.provide(KeyValueStore.layerFileSystem(folder))
      )
      for (const { given } of counters) assert.deepStrictEqual(given, [0, 1])
      const files = yield* fs.readDirectory(folder)
      assert.strictEqual(new Set(files.map((file) => file.toLowerCase())).size, 2 * counters.length)
      assert.isAtMost(Math.max(...files.map((file) => file.length)), 191)
    }).pipe(Effect.provide(NodeServices.layer))
  )

  it.effect("refuses a bad option before any run", () =>
    Effect.gen(function* () {
      const step = (cursor: number) => Effect.succeed({ cursor })
      for (const [bad, run] of [
        ["key", Cursor.make({ ...options, key: "" }, step)],
        ["key", Cursor.make(undefined as never as typeof options, step)],
        ["schema", Cursor.make({ ...options, schema: Number as never as typeof Schema.Int }, step)],
        ["initial", Cursor.make({ ...options, initial: 0.5 }, step)],
        ["step", Cursor.make(options, step(0) as never as typeof step)]
      ] as const) {
        assert.include((yield* defectOf(PollingTask.make(run, { schedule: 1 }))).message, `Invalid ${bad}:`)
      }
    }).pipe(storeOf().use)
  )
})

describe("a store that goes wrong", () => {
  for (const failing of [1, 2, 3, 4]) {
    it.effect(`fails the run when write ${failing} is refused, and the same position comes again`, () =>
      Effect.gen(function* () {
        const { given, run } = counter()
        if (failing > 2) yield* run
        const error = yield* Effect.flip(run)
        assert.deepStrictEqual([error.key, error.reason, error.cause], ["feed", "Write", refusal])
        yield* run
        assert.deepStrictEqual(given, failing > 2 ? [0, 1, 1] : [0, 0])
      }).pipe(storeOf((write) => (write === failing ? Effect.fail(refusal) : undefined)).use)
    )
  }

  it.effect("lets a timeout and a stop through a write that hangs", () =>
    Effect.gen(function* () {
      const { given, run } = counter()
      const task = yield* PollingTask.make(run, { schedule: 10, timeout: 5, onFailure: () => Effect.void })
      yield* TestClock.adjust(15)
      yield* PollingTask.cancel(task)
      yield* TestClock.adjust(5)
      yield* PollingTask.await(task)
      assert.deepStrictEqual(given, [0, 0])
    }).pipe(storeOf((_, key) => (key === NAME ? Effect.never : undefined)).use)
  )

  it.effect("neither skips nor sticks, whichever writes are cut off, and at whatever length", () =>
    withLogs(function* () {
      for (let pattern = 0; pattern < 2 ** 7; pattern++) {
        for (const length of [0, 5, 24, 25]) {
          const { entries, use } = storeOf((write, key, text) =>
            (pattern >> (write - 1)) & 1 ? (entries.set(key, text.slice(0, length)), Effect.fail(refusal)) : undefined
          )
          const { given, run } = counter()
          let successes = 0
          for (let runs = 0; runs < 9; runs++) {
            const before = given.length
            const ok = yield* Effect.isSuccess(use(run))
            if (given.length > before) assert.strictEqual(given.at(-1), successes, `pattern ${pattern}, ${length}`)
            if (ok) successes++
          }
          assert.isAtLeast(successes, 2)
        }
      }
    })
  )

  it.effect("warns once of a write that was cut off", () =>
    withLogs(function* (logs) {
      const { entries, use } = storeOf()
      yield* use(Effect.all([counter().run, counter().run]))
      entries.set(NAME, "")
      const look = use(Cursor.make(options, (cursor) => Effect.succeed({ cursor })))
      assert.deepStrictEqual(yield* Effect.all([look, look]), [{ cursor: 1 }, { cursor: 1 }])
      assert.deepStrictEqual(
        logs.map(({ level, text }) => `${level}: ${text}`),
        ['Warn: The last write of cursor "feed" was cut off; its step is repeated']
      )
    })
  )

  it.effect("fails each run while the record cannot be used, and leaves it as it is", () =>
    Effect.gen(function* () {
      const whole = '{"version":1,"position":1}'
      for (const [record, spare, reason, message] of [
        ["seven", whole, "Record", /^Cursor "feed": its record is damaged.*"effect-polling-cursor-feed"/],
        ['{"version":1}', whole, "Record", /damaged/],
        ["", "", "Record", /damaged/],
        ["", undefined, "Record", /damaged/],
        ['{"version":2,"at":7}', whole, "Record", /later version/],
        ['{"version":1,"position":"7"}', whole, "Schema", /^Cursor "feed": the stored position does not fit/]
      ] as const) {
        const { entries, use, writes } = storeOf()
        entries.set(NAME, record)
        if (spare !== undefined) entries.set(`${NAME}.spare`, spare)
        const { given, run } = counter()
        for (const error of yield* use(Effect.all([Effect.flip(run), Effect.flip(run)]))) {
          assert.strictEqual(error.reason, reason)
          assert.match(error.message, message)
        }
        assert.deepStrictEqual([given, writes], [[], []])

        entries.delete(NAME)
        assert.deepStrictEqual(yield* use(run), { cursor: 1 })
      }
    })
  )

  it.effect("does not take a failed read for no position", () =>
    Effect.gen(function* () {
      const { given, run } = counter()
      const store = Layer.succeed(KeyValueStore.KeyValueStore, { ...storeOf().store, get: () => Effect.fail(refusal) })
      assert.deepStrictEqual([(yield* Effect.flip(Effect.provide(run, store))).reason, given], ["Read", []])
    })
  )

  it.effect("is not given a position that does not fit the schema", () =>
    Effect.gen(function* () {
      const { entries, use } = storeOf()
      for (const result of [{ cursor: NaN }, {}, undefined]) {
        const error = yield* Effect.flip(use(Cursor.make(options, () => Effect.succeed(result as { cursor: number }))))
        assert.match(error.message, /the cursor that the step returned does not fit/)
      }
      assert.strictEqual(entries.size, 0)
    })
  )
})

describe("version 1 of the record", () => {
  const sample = readFileSync(new URL("../samples/cursor-record-v1.json", import.meta.url), "utf8")
  const schema = Schema.Struct({ block: Schema.BigInt, at: Schema.Date })
  const position = { block: 2n ** 64n, at: new Date("2026-01-02T03:04:05Z") }
  const run = (key: string) =>
    Cursor.make({ key, schema, initial: { block: 0n, at: new Date(0) } }, (given) =>
      Effect.succeed({ cursor: position, given })
    )

  for (const [key, name] of [
    ["Chain/main-1", "effect-polling-cursor-_43_hain_2f_main-1"],
    ["x".repeat(151), "effect-polling-cursor-sha256.8eb827e6964db1e28caafb07b408d441efc804c8da30e3bad83a70dd3566a88b"]
  ] as const) {
    it.effect(`is read from ${name.slice(0, 40)}, and written there`, () =>
      Effect.gen(function* () {
        const [old, fresh] = [storeOf(), storeOf()]
        old.entries.set(name, sample)
        assert.deepStrictEqual((yield* old.use(run(key))).given, position)
        yield* fresh.use(run(key))
        assert.deepStrictEqual(JSON.parse(fresh.entries.get(name)!), JSON.parse(sample))
        assert.hasAllKeys(fresh.entries, [name, `${name}.spare`])
      })
    )
  }
})

describe("Cursor.get and Cursor.set", () => {
  it.effect("get gives initial and then the stored position, and the next run begins at what was set", () =>
    Effect.gen(function* () {
      const { given, run } = counter()
      assert.strictEqual(yield* Cursor.get(options), 0)
      yield* Cursor.set(options, 41)
      yield* run
      assert.deepStrictEqual([given, yield* Cursor.get(options)], [[41], 42])
    }).pipe(storeOf().use)
  )

  it.effect("get writes nothing, not even to mend a torn record", () => {
    const { entries, use, writes } = storeOf()
    return Effect.gen(function* () {
      yield* Effect.all([Cursor.set(options, 7), counter().run])
      entries.set(NAME, '{"version":1,"pos')
      writes.length = 0
      assert.deepStrictEqual([yield* Cursor.get(options), writes], [7, []])
    }).pipe(use)
  })

  for (const [change, before, next] of [
    ["set", 5, 2],
    ["set to initial", undefined, 0],
    ["removed", 5, 0]
  ] as const) {
    it.effect(`a step whose record is ${change} meanwhile succeeds, and stores nothing`, () => {
      const { entries, use } = storeOf()
      const meanwhile = change === "removed" ? Effect.sync(() => entries.delete(NAME)) : Cursor.set(options, next)
      return Effect.gen(function* () {
        if (before !== undefined) yield* Cursor.set(options, before)
        assert.deepStrictEqual(yield* Cursor.make(options, () => Effect.as(meanwhile, { cursor: 99 })), { cursor: 99 })
        const { given, run } = counter()
        yield* run
        assert.deepStrictEqual(given, [next])
      }).pipe(use)
    })
  }

  it.effect("set replaces a record that is damaged or does not fit, and never a later release's", () => {
    const { entries, use } = storeOf()
    return Effect.gen(function* () {
      for (const text of ["nonsense", '{"version":1,"position":"x"}']) {
        entries.set(NAME, text)
        assert.include((yield* Effect.flip(Cursor.get(options))).message, "Cursor.set")
        yield* Cursor.set(options, 3)
        assert.strictEqual(yield* Cursor.get(options), 3)
      }
      entries.set(NAME, '{"version":2}')
      assert.strictEqual((yield* Effect.flip(Cursor.set(options, 3))).reason, "Record")
      assert.strictEqual(entries.get(NAME), '{"version":2}')
    }).pipe(use)
  })

  it.effect("a set that is cut off in either write leaves the old position or the new one", () =>
    Effect.forEach([3, 4], (cut) => {
      const { entries, use } = storeOf((write, key, text) =>
        write === cut ? Effect.suspend(() => (entries.set(key, text.slice(0, -2)), Effect.fail(refusal))) : undefined
      )
      return Effect.gen(function* () {
        yield* Cursor.set(options, 1)
        assert.strictEqual((yield* Effect.flip(Cursor.set(options, 200))).reason, "Write")
        assert.strictEqual(yield* Cursor.get(options), cut === 3 ? 1 : 200)
      }).pipe(use)
    })
  )

  it.effect("a position that does not fit is refused, and a bad option is a defect", () => {
    const { use, writes } = storeOf()
    return Effect.gen(function* () {
      assert.strictEqual((yield* Effect.flip(Cursor.set(options, 1.5))).reason, "Schema")
      const bad = { ...options, key: "" }
      for (const call of [Cursor.get(bad), Cursor.set(bad, 1)]) assert.include((yield* defectOf(call)).message, "key")
      assert.isEmpty(writes)
    }).pipe(use)
  })
})
