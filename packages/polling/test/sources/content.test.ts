// What files and responses share: escapes, parsers of the user's, bytes, empty content and the limit on memory.
import { NodeFileSystem } from "@effect/platform-node"
import { afterAll, assert, describe, it } from "@effect/vitest"
import { Effect, Result, Schema } from "effect"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import * as FileSource from "../../src/FileSource.ts"
import { PolledValue } from "../../src/index.ts"
import { readLimits } from "../../src/internal/sources/limits.ts"
import { tooHeavy } from "../../src/internal/sources/parseCost.ts"
import { defectOf } from "../support/index.ts"

const root = fs.mkdtempSync(join(tmpdir(), "source-content-"))
afterAll(() => fs.rmSync(root, { recursive: true }))

let files = 0
const write = (content: string | Uint8Array, path = join(root, `file-${++files}`)) => (
  fs.writeFileSync(path, content),
  path
)

const test = (name: string, body: () => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>) =>
  it.effect(name, () => Effect.provide(Effect.gen(body), NodeFileSystem.layer) as Effect.Effect<void>)

const sources = { ...FileSource }
const load = (format: "json" | "yaml" | "toml", text: string) => sources[format](write(text), Schema.Unknown)

describe("a backslash", () => {
  test("that begins no escape is an error that names the line and the fix", function* () {
    for (const written of [
      String.raw`"C:\dir\my"`,
      String.raw`'C:\dir'`,
      String.raw`"C:\users"`,
      String.raw`"C:\videos"`,
      String.raw`"D:\0"`,
      String.raw`"out\x64"`,
      String.raw`"\\\\host\share"`,
      String.raw`"^\d+\.txt"`
    ]) {
      const error = yield* Effect.flip(load("json", `{\n"a": 1,\n"path": ${written}\n}`))
      assert.deepStrictEqual([error.reason, error.line], ["Syntax", 3], written)
      assert.include(error.message, "double the backslash")
    }
    assert.include((yield* Effect.flip(load("yaml", String.raw`a: "C:\dir"`))).message, "double the backslash")
    assert.include((yield* Effect.flip(load("toml", String.raw`a = "C:\dir"`))).message, "double the backslash")
  })

  test("in a comment, doubled, or in an escape of JSON5 is no error", function* () {
    const text =
      String.raw`[ // C:\dir` + "\n" + String.raw`"C:\\dir\\videos", 'it\'s', "\x41\v\0\u00e9\/", "a\ `.trim()
    assert.deepStrictEqual(yield* load("json", `${text}\nb"]`), ["C:\\dir\\videos", "it's", "A\v\0é/", "ab"])
  })

  test("does not hide a fault on an earlier line", function* () {
    assert.strictEqual((yield* Effect.flip(load("json", `{"a": b,\n"c": "\\d"}`))).line, 1)
  })
})

test("a fault in brackets is a whole sentence that names the brace or the bracket", function* () {
  for (const [format, text, words] of [
    ["yaml", "a: [${HOME}]", "cannot contain '[' or '{' near line 1. If a brace or a bracket is part of a value"],
    ["yaml", "a: {{ name }}", "put that value in quotes."],
    ["yaml", "a: [1, 2", "A bracket '[' is not closed by ']'"],
    ["yaml", "a: [1, 2\nb: [3]\n", "A bracket '[' is not closed by ']'"],
    ["yaml", "a: [1]\nb: [{c: 1", "A brace '{' is not closed by '}'"],
    ["yaml", 'a: ["b" "c"]', "A comma is missing"],
    ["toml", "a = [1, 2\nb = 3\n", "A bracket '[' is not closed by ']'"]
  ] as const) {
    assert.include((yield* Effect.flip(load(format, text))).message, words, text)
  }
})

describe("a parser that waits", () => {
  const Optional = Schema.Struct({ port: Schema.optionalKey(Schema.Int) })

  test("is awaited", function* () {
    for (const parser of [
      async (text: string) => ({ port: Number(text) }),
      async (text: string) => Result.succeed({ port: Number(text) }),
      (text: string) => Effect.sync(() => ({ port: Number(text) }))
    ]) {
      assert.deepStrictEqual(yield* FileSource.make(parser)(write("80"), Optional), { port: 80 })
    }
  })

  test("and fails is a Syntax error with its cause", function* () {
    const cause = new Error("bad row at line 7")
    for (const parser of [() => Promise.reject(cause), () => Effect.fail(cause)]) {
      for (const source of [
        FileSource.make(parser)(write("x"), Optional),
        FileSource.bytes(write("x"), parser as never)
      ]) {
        assert.include(yield* Effect.flip(source), { reason: "Syntax", line: 7, cause })
      }
    }
  })
})

describe("bytes", () => {
  test("gives any content as it is, in a buffer of its own size, and the same array while it is unchanged", function* () {
    const content = Uint8Array.from({ length: 40_001 }, (_, index) => (index % 2) * 13)
    const value = yield* PolledValue.make(FileSource.bytes(write(content)), { schedule: "1 hour" })
    const bytes = yield* PolledValue.get(value)
    assert.deepStrictEqual(new Uint8Array(bytes.buffer), content)
    assert.strictEqual(yield* PolledValue.refresh(value), bytes)
  })

  test("parses only when the bytes have changed, even if the parser spoils them", function* () {
    const parsed: Array<string> = []
    const path = write(Uint8Array.of(1, 2))
    const source = FileSource.bytes(path, async (bytes) => (parsed.push(bytes.join()), bytes.fill(1), parsed.length))
    const value = yield* PolledValue.make(source, { schedule: "1 hour" })
    assert.strictEqual(yield* PolledValue.refresh(value), 1)
    write(Uint8Array.of(1, 1), path)
    assert.strictEqual(yield* PolledValue.refresh(value), 2)
    assert.deepStrictEqual(parsed, ["1,2", "1,1"])
  })

  test("keeps to maxSize", function* () {
    for (const source of [
      FileSource.bytes(write("abc"), { maxSize: 2 }),
      FileSource.bytes(write("abc"), undefined, { maxSize: 2 })
    ]) {
      assert.strictEqual((yield* Effect.flip(source)).reason, "TooLarge")
    }
  })
})

describe("allowEmpty", () => {
  test("makes a value of blank text and of no bytes", function* () {
    const options = { allowEmpty: true }
    for (const blank of ["", "\uFEFF", " \r\n"]) {
      assert.strictEqual(yield* FileSource.text(write(blank), Schema.String, options), "")
      assert.deepStrictEqual(yield* FileSource.make((text) => [text.trim()])(write(blank), Schema.Unknown, options), [
        ""
      ])
    }
    assert.strictEqual(yield* FileSource.bytes(write(""), ({ length }) => length, options), 0)
    assert.strictEqual((yield* Effect.flip(FileSource.bytes(write("")))).reason, "Empty")
  })

  test("is refused where it has no meaning, as are a bad value and a bad parser", function* () {
    for (const [option, source] of [
      ["allowEmpty", FileSource.json("a", Schema.Unknown, { allowEmpty: true } as never)],
      ["allowEmpty", FileSource.text("a", { allowEmpty: "false" as never })],
      ["parse", FileSource.bytes("a", Schema.String as never)]
    ] as const) {
      assert.include((yield* defectOf<unknown, unknown, unknown>(source)).message, `Invalid ${option}:`)
    }
  })
})

describe("the limit on memory", { tags: ["slow"] }, () => {
  const MiB = 2 ** 20
  const fill = (mebibytes: number, unit: string) => unit.repeat((mebibytes * MiB) / unit.length)

  test("refuses small files that a parser would blow up", function* () {
    for (const [format, text] of [
      ["yaml", `a: 1${fill(6, "\n")}`],
      ["yaml", fill(4, "- - - - 1\n")],
      ["yaml", `a: "${fill(12, "x")}"`],
      ["yaml", fill(0.5, "- 1000: 1\n")],
      ["toml", `a = [${fill(8, "{},")}]`],
      ["toml", fill(4, "[[a]]\nb.c.d.e=1\n")],
      ["toml", `a = "${fill(12, "x")}"`],
      ["json", `[${fill(6, "[1],")}]`],
      ["json", `[${fill(0.5, "{1000:1},")}]`],
      ["json", `[${fill(12, "{},")}1]`]
    ] as const) {
      const error = yield* Effect.flip(load(format, text))
      assert.strictEqual(error.reason, "TooLarge")
      assert.include(error.message, "limit of 256 MiB of memory")
    }
  })

  it("is not reached by ordinary files of 16 MiB, and rises with maxSize", () => {
    const limits = readLimits({})
    const row = '{"id":123456,"name":"service-123456","on":true,"tags":["eu","blue"]},'
    const table = Array.from({ length: 1000 }, (_, id) => `  ${id}: {name: item number ${id}}\n`).join("")
    for (const [parser, unit] of [
      ["json", row],
      ["json", "[12.3456,45.6789],"],
      ["json5", row],
      ["yaml", "  - id: 123456\n    name: service-123456\n    on: true\n    tags: [eu, blue]\n"],
      ["yaml", `names:\n${table}`],
      ["toml", '[[rows]]\nid = 123456\nname = "service-123456"\non = true\ntags = ["eu", "blue"]\n']
    ] as const) {
      assert.isUndefined(tooHeavy(fill(16, unit), parser, limits), `${parser} ${unit.slice(0, 20)}`)
    }
    assert.isUndefined(tooHeavy(fill(6, "\n"), "yaml", readLimits({ maxSize: "64 MiB" })))
  })
})
