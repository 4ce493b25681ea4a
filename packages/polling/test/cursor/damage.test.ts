// What a cursor makes of a file that a crash has torn, or that someone has edited.
import { NodeServices } from "@effect/platform-node"
import { assert, describe, it } from "@effect/vitest"
import { Effect, FileSystem, Layer, Logger, Schema } from "effect"
import { KeyValueStore } from "effect/persistence"
import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import * as Cursor from "../../src/Cursor.ts"

/** A cursor in a folder that has made one move. `look` gives the position that a run is given, or why it fails. */
const moved = Effect.fnUntraced(function* (from, to, spareBy = "this release") {
  const folder = yield* FileSystem.FileSystem.use((fs) => fs.makeTempDirectoryScoped())
  const store = yield* Layer.build(Layer.merge(KeyValueStore.layerFileSystem(folder), Logger.layer([])))
  const run = (next) =>
    Cursor.make({ key: "feed", schema: Schema.Json, initial: from }, (given) =>
      Effect.succeed({ cursor: next ?? given, given })
    ).pipe(Effect.match({ onSuccess: ({ given }) => given, onFailure: ({ reason }) => reason }), Effect.provide(store))
  yield* run(to)
  const file = join(folder, "effect-polling-cursor-feed")
  if (spareBy === "0.2.0") writeFileSync(`${file}.spare`, JSON.stringify({ version: 1, position: from }))
  const look = (content) => Effect.suspend(() => (writeFileSync(file, content), run(undefined)))
  return { file, look, whole: readFileSync(file) }
}, Effect.provide(NodeServices.layer))

const leavesAlone = Effect.fnUntraced(function* ({ file, look }, edits) {
  for (const edit of edits) {
    assert.strictEqual(yield* look(edit), "Record", String(edit))
    assert.deepStrictEqual(readFileSync(file), Buffer.from(edit))
  }
})

describe.each(["this release", "0.2.0"])("with a spare that %s wrote", (spareBy) => {
  it.effect(
    "a record that is cut off at any byte, or filled with NULs from there, gives way to the spare",
    () =>
      Effect.gen(function* () {
        const to = { text: 'é 🦀 "}\\\n\u0001', list: [-1.5e-7, true, false, null, {}] }
        const { look, whole } = yield* moved(7, to, spareBy)
        for (let length = 0; length < whole.length; length++) {
          assert.strictEqual(yield* look(whole.subarray(0, length)), 7, `cut at ${length}`)
          assert.strictEqual(yield* look(Buffer.from(whole).fill(0, length)), 7, `NULs from ${length}`)
        }
      }),
    { tags: ["slow"] }
  )

  it.effect("a long record whose first block never reached the disk gives way to the spare", () =>
    Effect.gen(function* () {
      const { look, whole } = yield* moved(7, "x".repeat(5000), spareBy)
      assert.strictEqual(yield* look(whole.fill(0, 0, 4096)), 7)
    })
  )

  it.effect("a record with a typing mistake fails the run, and stays as it was typed", () =>
    Effect.gen(function* () {
      const ends = ["42,}", "4x2}", "42}}", "'a'}", 'a"}', '42"}', "}", "042}", "42\n", " 42", '"a}\n', "42]", "42)"]
      const utf16 = ["\uFEFF", ""].map((mark) => Buffer.from(`${mark}{"version":1,"position":42}`, "utf16le"))
      const edits = [...ends.map((end) => `{"version":1,"position":${end}`), ...utf16]
      yield* leavesAlone(yield* moved(7, 8, spareBy), edits)
    })
  )

  it.effect("a record that is edited by hand moves the cursor, however the editor lays it out", () =>
    Effect.gen(function* () {
      const { look } = yield* moved(7, 8, spareBy)
      const edits = ['{ "version": 1, "position": 42 }\n', '\uFEFF{\r\n\t"position": 42,\r\n\t"version": 1\r\n}\r\n']
      assert.deepStrictEqual(yield* Effect.forEach(edits, look), [42, 42])
    })
  )
})

it.effect("an edit that only lacks its last brace or quote is not taken for a torn write", () =>
  Effect.gen(function* () {
    const edits = ["42", '"abc}', '{"page":3}'].map((end) => `{"version":1,"position":${end}`)
    yield* leavesAlone(yield* moved(7, 8), edits)
  })
)

it.effect("NULs in both the record and its spare fail the run", () =>
  Effect.gen(function* () {
    const cursor = yield* moved(7, 8)
    writeFileSync(`${cursor.file}.spare`, Buffer.alloc(35))
    yield* leavesAlone(cursor, [Buffer.alloc(26)])
  })
)

it.effect("the spare is written as its sample of version 1 is, and read", () =>
  Effect.gen(function* () {
    const { file, look } = yield* moved({ page: "a" }, { page: "b" })
    assert.deepStrictEqual(
      readFileSync(`${file}.spare`),
      readFileSync(new URL("../samples/cursor-spare-v1.json", import.meta.url))
    )
    assert.deepStrictEqual(yield* look('{"version":1,"position":{"page":"b'), { page: "a" })
  })
)
