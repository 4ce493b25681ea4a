import { NodeFileSystem } from "@effect/platform-node"
import { afterAll, assert, describe, it } from "@effect/vitest"
import { ByteSize, Context, Effect, FileSystem, Result, Schema, SchemaGetter } from "effect"
import { Ini, Yaml } from "effect/encoding"
import { TestClock } from "effect/testing"
import { execFileSync } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { inspect } from "node:util"
import * as FileSource from "../../src/FileSource.ts"
import { Cadence, PolledValue, PollingTask } from "../../src/index.ts"
import { defectOf } from "../support/index.ts"

const root = fs.mkdtempSync(join(tmpdir(), "file-source-"))
afterAll(() => fs.rmSync(root, { recursive: true }))

let files = 0
const newPath = () => join(root, `file-${++files}`)
const write = (content: string | Uint8Array, path = newPath()) => (fs.writeFileSync(path, content), path)

const test = (name: string, body: () => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>) =>
  it.effect(name, () => Effect.provide(Effect.gen(body), NodeFileSystem.layer) as Effect.Effect<void>)

type Format = "json" | "yaml" | "toml" | "text"
const sources = { ...FileSource }
const load = (format: Format, content: string | Uint8Array, options?: FileSource.Options) =>
  sources[format](write(content), Schema.Unknown, options)
const failure = (...args: Parameters<typeof load>) => Effect.flip(load(...args))
const poll = <A, E, R>(source: Effect.Effect<A, E, R>) =>
  PolledValue.make(source, { schedule: "1 hour", onFailure: () => Effect.void })

const Settings = Schema.Struct({ name: Schema.String, note: Schema.String, ports: Schema.Array(Schema.Int) })
const settings = { name: "Café 東京 🙂", note: "one\ntwo\n", ports: [80, 443] }
const clean: Record<Format, string> = {
  json: `${JSON.stringify(settings, null, 2)}\n`,
  yaml: "name: Café 東京 🙂\nports: [80, 443]\nnote: |\n  one\n  two\n",
  toml: 'name = "Café 東京 🙂"\nnote = """\none\ntwo\n"""\nports = [80, 443]\n',
  text: "Café 東京 🙂\n  second line \n"
}
const formats = Object.keys(clean) as Array<Format>

describe("a file as people save it", () => {
  const saved: Record<string, (text: string) => string | Uint8Array> = {
    "plain UTF-8": (text) => text,
    "a byte-order mark": (text) => `\uFEFF${text}`,
    "two byte-order marks": (text) => `\uFEFF\uFEFF${text}`,
    "UTF-16LE": (text) => Buffer.from(`\uFEFF${text}`, "utf16le"),
    "UTF-16BE": (text) => Buffer.from(`\uFEFF${text}`, "utf16le").swap16(),
    "UTF-16LE without a mark": (text) => Buffer.from(text, "utf16le"),
    "UTF-16BE without a mark": (text) => Buffer.from(text, "utf16le").swap16(),
    CRLF: (text) => text.replaceAll("\n", "\r\n"),
    CR: (text) => text.replaceAll("\n", "\r"),
    "blank lines at the end": (text) => `${text}\n \r\n\n`
  }
  for (const [how, save] of Object.entries(saved)) {
    test(`${how} gives the clean value in every format`, function* () {
      for (const format of ["json", "yaml", "toml"] as const) {
        assert.deepStrictEqual(yield* sources[format](write(save(clean[format])), Settings), settings, format)
      }
      assert.strictEqual(yield* FileSource.text(write(save(clean.text))), "Café 東京 🙂\n  second line ")
    })
  }

  test("JSON may have comments and trailing commas, and what looks like them in a string stays", function* () {
    const text = `// it's [[\n{ /* " */ "url": "http://a/*b*/,]", "list": [1, 2,], }`
    assert.deepStrictEqual(yield* load("json", text), { url: "http://a/*b*/,]", list: [1, 2] })
  })

  test("YAML may have anchors, merge keys and document markers, but only one document", function* () {
    const text = "---\nbase: &base { a: 1, no: no }\nmine:\n  <<: *base\n  a: 2\n---\n"
    assert.deepStrictEqual(yield* load("yaml", text), { base: { a: 1, no: "no" }, mine: { a: 2, no: "no" } })
    assert.include((yield* failure("yaml", "a: 1\n---\na: 2\n")).message, "several YAML documents")
  })

  test("a key named __proto__ is data", function* () {
    const texts = { json: '{"__proto__": {"x": 1},}', yaml: "__proto__: {x: 1}", toml: "__proto__.x = 1" }
    for (const [format, text] of Object.entries(texts)) {
      assert.strictEqual(JSON.stringify(yield* load(format as Format, text)), '{"__proto__":{"x":1}}')
    }
  })

  test("a legacy code page is refused with the file, the line, the cause and the fix", function* () {
    for (const format of formats) {
      const path = write(Buffer.from('#\n"café" = 1\n', "latin1"))
      const error = yield* Effect.flip(sources[format](path, Schema.Unknown))
      assert.deepStrictEqual([error.reason, error.line], ["Encoding", 2])
      assert.strictEqual(error.message, `Cannot load ${path}: its encoding is not UTF-8 (line 2). Save it as UTF-8.`)
    }
  })

  test("UTF-32, zeros and half a character are refused, never garbled", function* () {
    const utf32 = new Uint8Array(Uint32Array.from("\uFEFFabc", (char) => char.charCodeAt(0)).buffer)
    const halves = [Buffer.from("東京").subarray(0, 5), Buffer.from("\uFEFFabc", "utf16le").subarray(0, 7)]
    for (const bytes of [utf32, utf32.subarray(4), new Uint8Array(64), ...halves]) {
      assert.strictEqual((yield* failure("text", bytes)).reason, "Encoding")
    }
    for (const bytes of halves) assert.include((yield* failure("text", bytes)).message, "cut short")
  })
})

describe("a broken file", () => {
  test("a syntax error names the line, and quotes no value", function* () {
    for (const [format, text] of [
      ["json", '{\n"a": 1,\n"password": hunter2\n}'],
      ["yaml", "a: 1\nb: 2\npassword: *hunter2\n"],
      ["yaml", "a: 1\nb: 2\npassword: !hunter2 x\n"],
      ["yaml", "a: [1,\n  2]\npassword: [hunter2, 2\nb: 1\nc: 2\n"],
      ["yaml", "a: 1\nb: 2\nc: {password:hunter2}\nd: 1\n"],
      ["yaml", 'a: 1\nb: 2\npath: "C:\\path"\nc: 1\n'],
      ["toml", "a = 1\nb = 2\npassword = hunter2\n"]
    ] as const) {
      const error = yield* failure(format, text)
      assert.deepStrictEqual([error.reason, error.line], ["Syntax", 3], text)
      assert.include(error.message, "line 3")
      assert.notInclude(inspect(error, { depth: null }) + JSON.stringify(error), "hunter2")
    }
  })

  test("a syntax error names what pasting or merging has left behind", function* () {
    for (const [format, text, hint] of [
      ["toml", "a = 1\nb =\u00A02\n", "Line 2 has a no-break space"],
      ["json", "```json\n{}\n```\n", "Line 1 has a Markdown code fence"],
      ["json", '{\n"a": “b”}', "Line 2 has curly quotes"],
      ["yaml", "a: 1\n<<<<<<< HEAD\nb: 1\n=======\nb: 2\n>>>>>>> main\n", "Line 2 has the marker of a merge conflict"]
    ] as const) {
      assert.include((yield* failure(format, text)).message, hint)
    }
  })

  test("a schema error names the field", function* () {
    const path = write(JSON.stringify({ ...settings, ports: [80, "443"] }))
    const error = yield* Effect.flip(FileSource.json(path, Settings))
    assert.deepStrictEqual([error.reason, error.field], ["Schema", "ports[1]"])
    assert.strictEqual(error.message, `Cannot load ${path}: it does not fit the schema. ports[1]: Expected number.`)
  })

  test("parseOptions reach the schema, and a line break in a key or path stays out of the message", function* () {
    const path = write('{"mis\\nspelt": 1}', join(root, "two\nlines"))
    const source = FileSource.json(path, Schema.Struct({ spelt: Schema.optionalKey(Schema.Int) }), {
      parseOptions: { onExcessProperty: "error" }
    })
    assert.match((yield* Effect.flip(source)).message, /^[^\n]*two lines[^\n]*\["mis\\nspelt"\][^\n]*$/)
  })

  test("JSON that is cut at any byte is a failure", function* () {
    const bytes = Buffer.from(clean.json.trimEnd())
    for (let length = 0; length < bytes.length; length++) {
      assert.match((yield* failure("json", bytes.subarray(0, length))).message, /empty|cut short|ends too early/)
    }
  })

  test("a blank file is a failure in every format", function* () {
    for (const format of formats) {
      for (const text of ["", "\uFEFF", " \r\n\t\n"]) assert.strictEqual((yield* failure(format, text)).reason, "Empty")
    }
  })

  test("each read of a broken or missing file fails, the last good value stays, and a repair is seen", function* () {
    const path = write(clean.json)
    const value = yield* poll(FileSource.json(path, Settings))
    for (const [reason, spoil] of [
      ["Empty", () => write("", path)],
      ["Syntax", () => write(clean.json.slice(0, 9), path)],
      ["Schema", () => write("{}", path)],
      ["NotFound", () => fs.rmSync(path)]
    ] as const) {
      spoil()
      for (const _ of [1, 2]) assert.strictEqual((yield* Effect.flip(PolledValue.refresh(value))).reason, reason)
      assert.deepStrictEqual(yield* PolledValue.get(value), settings)
    }
    write(clean.json.replace("80", "81"), path)
    assert.deepStrictEqual((yield* PolledValue.refresh(value)).ports, [81, 443])
  })
})

describe("a change is seen", () => {
  test("when a new file is renamed into place", function* () {
    const path = write("old")
    const value = yield* poll(FileSource.text(path))
    fs.renameSync(write("new"), path)
    assert.strictEqual(yield* PolledValue.refresh(value), "new")
  })

  test("when a symbolic link to its directory is swapped, as in a ConfigMap", function* () {
    const mount = newPath()
    const publish = (version: string) => {
      fs.mkdirSync(join(mount, version), { recursive: true })
      write(version, join(mount, version, "key"))
      fs.symlinkSync(version, join(mount, "..data_tmp"))
      fs.renameSync(join(mount, "..data_tmp"), join(mount, "..data"))
    }
    publish("v1")
    fs.symlinkSync("..data/key", join(mount, "key"))
    const value = yield* poll(FileSource.text(join(mount, "key")))
    publish("v2")
    assert.strictEqual(yield* PolledValue.refresh(value), "v2")
  })

  test("when size and modification time stay the same", function* () {
    const path = write("old")
    fs.utimesSync(path, 1000, 1000)
    const value = yield* poll(FileSource.text(path))
    fs.utimesSync(write("new", path), 1000, 1000)
    assert.strictEqual(yield* PolledValue.refresh(value), "new")
  })

  test("at the rate that the file itself sets", function* () {
    const path = write("every: 5")
    const value = yield* PolledValue.make(FileSource.yaml(path, Schema.Struct({ every: Schema.Int })), {
      schedule: Cadence.selfUpdating({ initial: "1 hour", next: ({ every }) => every * 1000 })
    })
    write("every: 60", path)
    yield* TestClock.adjust("5 seconds")
    yield* PollingTask.awaitIdle(value.task)
    assert.propertyVal((yield* PollingTask.status(value.task)).nextRunAt, "value", 65_000)
  })
})

describe("a parser of your own", () => {
  test("may return data, return a Result or throw", function* () {
    const Port = Schema.Struct({ port: Schema.FiniteFromString })
    assert.deepStrictEqual(yield* FileSource.make(Ini.parse)(write("port=80\r\n"), Port), { port: 80 })
    assert.deepStrictEqual(yield* FileSource.make(Yaml.parseAll)(write("1\n---\n2"), Schema.Unknown), [1, 2])
    const thrown = new Error("bad row at line 7")
    for (const parser of [() => Result.fail(thrown), () => Result.getOrThrow(Result.fail(thrown))]) {
      const error = yield* Effect.flip(FileSource.make(parser)(write("x"), Schema.Unknown))
      assert.deepStrictEqual([error.reason, error.line, error.cause], ["Syntax", 7, thrown])
    }
  })

  test("runs only when the text has changed, and once for each value that shares the source", function* () {
    const parsed: Array<string> = []
    const path = write("a")
    const source = FileSource.make((text) => (parsed.push(text), { text }))(path, Schema.Unknown)
    const [one, two] = [yield* poll(source), yield* poll(source)]
    assert.strictEqual(yield* PolledValue.get(one), yield* PolledValue.refresh(one))
    assert.notStrictEqual(yield* PolledValue.get(one), yield* PolledValue.get(two))
    write("b", path)
    yield* PolledValue.refresh(two)
    assert.deepStrictEqual(parsed, ["a", "a", "b"])
  })

  test("a schema may use services", function* () {
    class Prefix extends Context.Service<Prefix, string>()("Prefix") {}
    const decode = SchemaGetter.transformEffect((text: string) => Prefix.useSync((prefix) => prefix + text))
    const Prefixed = Schema.String.pipe(Schema.decode({ decode, encode: SchemaGetter.passthrough() }))
    assert.strictEqual(yield* Effect.provideService(FileSource.text(write("b"), Prefixed), Prefix, "a"), "ab")
  })
})

describe("limits", () => {
  const brackets = (levels: number) => "[".repeat(levels) + "]".repeat(levels)
  const nested: Array<[Format, string, (levels: number) => string]> = [
    ["json", "arrays", brackets],
    ["json", "objects", (levels) => `${'{"a":'.repeat(levels)}1${"}".repeat(levels)}`],
    ["yaml", "flow lists", brackets],
    ["yaml", "block lists", (levels) => `${"- ".repeat(levels)}x`],
    ["toml", "arrays", (levels) => `a = ${brackets(levels - 1)}`],
    ["toml", "dotted keys", (levels) => `${"a.".repeat(levels - 1)}a = 1.5`],
    ["toml", "headers", (levels) => `[${"a.".repeat(levels - 2)}a]`]
  ]
  for (const [format, what, nest] of nested) {
    test(`${what} in ${format} may nest 256 levels, or maxDepth`, function* () {
      yield* load(format, nest(256))
      yield* load(format, nest(300), { maxDepth: 300 })
      for (const levels of [257, 200_000]) {
        const error = yield* failure(format, nest(levels))
        assert.strictEqual(error.reason, "TooDeep")
        assert.include(error.message, "limit of 256 levels")
      }
    })
  }

  test("brackets and dots in strings and comments are no nesting, and hide none", function* () {
    const noise = "[[[{{{...."
    const json = `{"a\\\\": "\\"${noise}", /* ${noise} */ 'b': '${noise}' // ${noise}\n}`
    const toml = `a = '${noise}\\' # ${noise}\nb = """\n${noise}\\"""${noise}""""\nc = '''${noise}'''''\nd = "${noise}"`
    yield* load("json", json, { maxDepth: 1 })
    yield* load("toml", toml, { maxDepth: 1 })
    assert.strictEqual((yield* failure("json", `[${json}, [[]]]`, { maxDepth: 2 })).reason, "TooDeep")
  })

  test("depth counts through YAML's aliases, and in what your own parser returns", function* () {
    const text = "a: &a [[1]]\nb: [[*a]]"
    yield* load("yaml", text, { maxDepth: 5 })
    assert.strictEqual((yield* failure("yaml", text, { maxDepth: 4 })).reason, "TooDeep")
    const cycle: Array<unknown> = []
    cycle.push(cycle, cycle)
    assert.strictEqual((yield* Effect.flip(FileSource.make(() => cycle)(write("x"), Schema.Unknown))).reason, "TooDeep")
  })

  test("a file may be maxSize and no more, and one of 64 GiB is refused unread", function* () {
    assert.strictEqual(yield* load("text", "x".repeat(100_000), { maxSize: "100 kB" }), "x".repeat(100_000))
    assert.strictEqual((yield* failure("text", "x".repeat(100_001), { maxSize: "100 kB" })).reason, "TooLarge")
    const sparse = write("")
    fs.truncateSync(sparse, 2 ** 36)
    assert.include(
      (yield* Effect.flip(FileSource.text(sparse))).message,
      "limit of 16 MiB. If that is meant, raise maxSize"
    )
  })

  test("a file that grows while it is read is read to its end, or to the limit", function* () {
    const real = yield* FileSystem.FileSystem
    const stat = (path: string) => Effect.map(real.stat(path), (info) => ({ ...info, size: ByteSize.zero }))
    const text = Array.from({ length: 20_000 }, (_, index) => index).join()
    const read = (maxSize: number) =>
      Effect.provideService(load("text", text, { maxSize }), FileSystem.FileSystem, { ...real, stat })
    assert.strictEqual(yield* read(text.length), text)
    assert.strictEqual((yield* Effect.flip(read(text.length - 1))).reason, "TooLarge")
  })

  test("YAML whose aliases expand past maxSize is refused", function* () {
    const lists = Array.from({ length: 40 }, (_, n) => `l${n + 1}: &l${n + 1} [*l${n}, *l${n}, *l${n}]`)
    const strings = `s: &s ${"x".repeat(100_000)}\nall: [${"*s, ".repeat(200)}]`
    for (const text of [["l0: &l0 []", ...lists].join("\n"), strings]) {
      const error = yield* failure("yaml", text)
      assert.strictEqual(error.reason, "TooLarge")
      assert.include(error.message, "its aliases expand past the limit of 16 MiB")
    }
    yield* load("yaml", strings, { maxSize: "32 MiB" })
  })

  test("a directory and a named pipe are refused, not waited for", function* () {
    assert.include((yield* Effect.flip(FileSource.text(root))).message, "it is a directory")
    if (process.platform === "win32") return
    const pipe = newPath()
    execFileSync("mkfifo", [pipe])
    assert.include((yield* Effect.flip(FileSource.text(pipe))).message, "no regular file")
  })

  test("a bad option is a defect of make, even with initial", function* () {
    for (const [option, source] of [
      ["maxSize", FileSource.json("a", Schema.Unknown, { maxSize: -1 })],
      ["maxSize", FileSource.json("a", Schema.Unknown, { maxSize: "big" as never })],
      ["maxDepth", FileSource.json("a", Schema.Unknown, { maxDepth: NaN })],
      ["schema", FileSource.json("a", undefined as unknown as typeof Schema.Unknown)],
      ["path", FileSource.json(undefined as never, Schema.Unknown)]
    ] as const) {
      const defect = yield* defectOf(PolledValue.make(source, { schedule: 10, initial: 0 }))
      assert.include(defect.message, `Invalid ${option}:`)
    }
  })
})
