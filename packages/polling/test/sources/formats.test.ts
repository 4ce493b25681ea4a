// YAML's documents and faults, and line ends, which files and responses share.
import { NodeFileSystem } from "@effect/platform-node"
import { assert, describe, it } from "@effect/vitest"
import { Effect, FileSystem, Schema } from "effect"
import * as fs from "node:fs"
import * as FileSource from "../../src/FileSource.ts"
import { PolledValue } from "../../src/index.ts"
import { defectOf } from "../support/index.ts"
import { onDemand, testsWith } from "./support.ts"

const test = testsWith(NodeFileSystem.layer)
const slow = testsWith(NodeFileSystem.layer, it.effect, { tags: ["slow"] })

const saved = (text: string) =>
  FileSystem.FileSystem.use((files) =>
    Effect.tap(files.makeTempFileScoped(), (path) => files.writeFileString(path, text))
  )
const yaml = (text: string, options?: FileSource.YamlOptions) =>
  Effect.flatMap(saved(text), (path) => FileSource.yaml(path, Schema.Unknown, options))

describe("several YAML documents", () => {
  const all = { allDocuments: true }

  test("are refused with the name of the option that reads them", function* () {
    assert.include((yield* Effect.flip(yaml("a: 1\n---\na: 2\n"))).message, "set allDocuments")
  })

  test("are a list with allDocuments, as is one, and empty ones are left out", function* () {
    assert.deepStrictEqual(yield* yaml("---\na: 1\n---\n# none\n---\n[2]\n...\n---\n", all), [{ a: 1 }, [2]])
    assert.deepStrictEqual(yield* yaml("a: 1", all), [{ a: 1 }])
    assert.strictEqual((yield* Effect.flip(yaml("# none\n---\n", all))).reason, "Empty")
  })

  test("keep to the limits: each to maxDepth, and all together to maxSize", function* () {
    yield* yaml("1\n---\n[[1]]", { ...all, maxDepth: 2 })
    assert.strictEqual((yield* Effect.flip(yaml("1\n---\n[[[1]]]", { ...all, maxDepth: 2 }))).reason, "TooDeep")
    const aliased = `---\n[&a ${"x".repeat(100)}, *a, *a, *a, *a]\n`
    yield* yaml(aliased, { ...all, maxSize: 600 })
    assert.strictEqual((yield* Effect.flip(yaml(aliased.repeat(2), { ...all, maxSize: 600 }))).reason, "TooLarge")
  })

  test("allDocuments is refused with a bad value, and for another format", function* () {
    for (const source of [
      FileSource.yaml("a", Schema.Unknown, { allDocuments: "yes" as never }),
      FileSource.json("a", Schema.Unknown, all as never)
    ]) {
      assert.include((yield* defectOf(source)).message, "Invalid allDocuments:")
    }
  })
})

describe("a tab in YAML's brackets", () => {
  test("is named with its line where it indents, in a file of any size", function* () {
    for (const [text, line] of [
      ["a: [\n\t1,\n\t2\n]\n", 2],
      ["a: [1,\n\n\t2]\nb: 1\n", 3],
      ["a:\n  b: {\n  \tc: 1\n  }\n", 3],
      ['a: ["b\n\tc"]\n', 2],
      ["a: |\n  \tfine\nb: [\n\t1]\n", 4],
      [`${"# a comment\n".repeat(20_000)}a: [\n\t1]\n`, 20_002]
    ] as const) {
      const error = yield* Effect.flip(yaml(text))
      assert.match(error.message, /A tab is used for indentation at line \d+\. Indent with spaces\.$/, text.slice(-30))
      assert.deepStrictEqual([error.reason, error.line], ["Syntax", line])
    }
  })

  test("is white space elsewhere, and is not blamed for a bracket that is really open", function* () {
    assert.deepStrictEqual(yield* yaml("a: [1,\t2,\n \t3]"), { a: [1, 2, 3] })
    assert.include((yield* Effect.flip(yaml("a: [1, 2\nb: |\n  \tc\n"))).message, "is not closed")
  })
})

describe("a YAML tag that the parser does not read", () => {
  test("is named, with its line and the way to another parser", function* () {
    for (const [text, tag] of [
      ["a: 1\nb: !Ref name\n", "!Ref"],
      ["a: 1\nb: !!binary aGk=\n", "!!binary"],
      ["a: 1\nb: !Base64 text\n", "!Base64"],
      ["a: 1\nb: !If\n  - c\n", "!If"],
      ["a: 1\nb: [1, !env HOME]\n", "!env"],
      ["a: 1\n!!str 2: b\n", "!!str"]
    ] as const) {
      const { line, message } = yield* Effect.flip(yaml(text))
      assert.match(message, new RegExp(`the YAML tag "${tag}".* at line 2.*FileSource.make`), text)
      assert.strictEqual(line, 2)
    }
  })

  test("is not quoted if it may be a password that lacks its quotes", function* () {
    for (const text of [
      "password: !s3cret\nb: 1\n",
      "a:\n  - password: !s3cret # old\n    b: 1\n",
      "[!s3cret, 1]",
      "a: !s3cret b\n"
    ]) {
      const { message } = yield* Effect.flip(yaml(text))
      assert.match(message, /put it in quotes/, text)
      assert.notInclude(message, "s3cret")
    }
  })
})

describe("YAML's merge keys", () => {
  test("are read with the tag that yq gives them, and the same letters in a string stay", function* () {
    const text = `base: &base {a: 1, b: 1}
block:
  !!merge <<: *base
  b: 2
list:
  - !!merge <<: [*base]
flow: {!!merge <<: *base, b: 3}
literal: |
  !!merge <<: *base
quoted: "{!!merge <<: *base}"
`
    assert.deepStrictEqual(yield* yaml(text), {
      base: { a: 1, b: 1 },
      block: { a: 1, b: 2 },
      list: [{ a: 1, b: 1 }],
      flow: { a: 1, b: 3 },
      literal: "!!merge <<: *base\n",
      quoted: "{!!merge <<: *base}"
    })
    assert.match((yield* Effect.flip(yaml(`${text}base: 2\n`))).message, /Duplicate key.*line 11/)
  })

  const chain = (length: number) =>
    `k0: &k0 {a: 1}\n${Array.from({ length }, (_, n) => `k${n + 1}: &k${n + 1}\n  <<: *k${n}\n  a${n}: 1\n`).join("")}`

  test("are TooLarge past the parser's cap", function* () {
    const keys = Array.from({ length: 1000 }, (_, n) => `a${n}: 1`).join(", ")
    for (const text of [chain(500), `a: &a {${keys}}\nb: [${"{<<: *a}, ".repeat(101)}]`]) {
      const error = yield* Effect.flip(yaml(text))
      assert.strictEqual(error.reason, "TooLarge")
      assert.match(error.description, /^YAML merge keys copy more than 100000 keys/)
    }
  })

  test("count against the limit on memory where many documents each stay below the cap", function* () {
    const error = yield* Effect.flip(yaml(`---\n${chain(400)}`.repeat(60), { allDocuments: true }))
    assert.include(error.message, "limit of 256 MiB of memory")
  })
})

slow("the limit on memory counts the lines of broken JSON, and what wide characters add to a string", function* () {
  for (const [source, text] of [
    [FileSource.json, `[${"\n".repeat(12_000_000)}?`],
    [FileSource.toml, `a = "${"я".repeat(5_000_000)}"`]
  ] as const) {
    assert.strictEqual((yield* Effect.flip(source(yield* saved(text), Schema.Unknown))).reason, "TooLarge")
  }
})

test("each CR and CRLF is one line break, wherever it falls in a long text", function* () {
  const [ends, breaks] = ["\r\n\r\r\n\nx".repeat(100_000), "\n\n\n\nx".repeat(100_000)]
  assert.isTrue((yield* FileSource.text(yield* saved(ends))) === breaks)
})

test("the last line that a parser's long error names is the error's line", function* () {
  const parser = FileSource.make((text) => Effect.fail(new Error(`${text} at line 7`)))
  const error = yield* Effect.flip(parser(yield* saved("line 1\n".repeat(5000)), Schema.Unknown))
  assert.strictEqual(error.line, 7)
  assert.isBelow(error.description.length, 300)
})

test("an edit of a file that is always dated 1970 is seen at the next poll", function* () {
  const path = yield* saved("old")
  fs.utimesSync(path, 0, 0)
  const value = yield* onDemand(FileSource.text(path))
  fs.writeFileSync(path, "new")
  fs.utimesSync(path, 0, 0)
  assert.strictEqual(yield* PolledValue.refresh(value), "new")
})
