// What a load costs at 1 MiB and at 10 MiB, what long runs of white space cost, and how quickly bad input is refused.
//
// Each case is one load in a new process, with a cap on its heap and its time. Time is that process's CPU time, and
// memory is the growth of its peak resident size. It exits 1 if a cost outgrows the input, or a refusal is wrong.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { Effect, type FileSystem, Layer, Schema } from "effect"
import { PolledValue } from "effect-polling"
import * as FileSource from "effect-polling/FileSource"
import * as HttpSource from "effect-polling/HttpSource"
import type { SourceError } from "effect-polling/PollingError"
import type { HttpClient } from "effect/http"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import { execFile } from "node:child_process"
import * as fs from "node:fs"
import { createServer, type ServerResponse } from "node:http"
import type { AddressInfo } from "node:net"
import { cpus, tmpdir } from "node:os"
import { extname, join } from "node:path"
import { promisify } from "node:util"
import { gzipSync } from "node:zlib"

const MiB = 2 ** 20
const HEAP_MIB = 512
const TIME_LIMIT = 30_000
/** Ten times the input may cost this many times as much. A cost that grew with the square would be 100 times. */
const MAX_GROWTH = 20
/** A run of white space may take this many times as long as the slowest 10 MiB of records. */
const MAX_RUN_COST = 3
/** Just below the default `maxSize`. */
const RUN_SIZE = 15.9 * MiB

interface Cost {
  readonly outcome: string
  readonly millis: number
  /** Of a second load, which finds the content unchanged. */
  readonly againMillis: number
  readonly mebibytes: number
  /** Of the try that took most. */
  readonly mostMebibytes?: number
}

/** Out of heap or out of time. */
const CRASHED: Cost = { outcome: "crashed", millis: Infinity, againMillis: Infinity, mebibytes: Infinity }

const Row = Schema.Struct({
  id: Schema.Int,
  name: Schema.String,
  on: Schema.Boolean,
  tags: Schema.Array(Schema.String)
})
const Rows = Schema.Struct({ rows: Schema.Array(Row) })

/** A parser whose error quotes all of the file. */
const quoting = FileSource.make((text) => Effect.fail(new Error(`Unexpected ${text}`)))

const cpuMillis = (): number => (process.cpuUsage().user + process.cpuUsage().system) / 1000

const loadOnce = Effect.fnUntraced(function* (target: string) {
  const format = (["yaml", "toml", "text"] as const).find((name) => extname(target) === `.${name}`) ?? "json"
  const fromFile: FileSource.Constructor = extname(target) === ".quoted" ? quoting : { ...FileSource }[format]
  const source: Effect.Effect<unknown, SourceError, FileSystem.FileSystem | HttpClient.HttpClient> = target.startsWith(
    "http:"
  )
    ? HttpSource.json(target, Rows)
    : fromFile(target, format === "text" ? Schema.String : Rows)
  // Node loads its HTTP client at first use, which is no cost of the input.
  yield* Effect.promise(() => new Response("").text())
  const before = process.resourceUsage().maxRSS
  const began = cpuMillis()
  const result = yield* Effect.result(PolledValue.make(source, { schedule: "1 hour" }))
  const loaded = cpuMillis()
  const mebibytes = (process.resourceUsage().maxRSS - before) / 1024
  if (result._tag === "Success") yield* PolledValue.refresh(result.success)
  const outcome = result._tag === "Success" ? "loaded" : result.failure.reason
  return { outcome, millis: loaded - began, againMillis: cpuMillis() - loaded, mebibytes } satisfies Cost
})

/** Each figure is the least of a few tries, since other work on the machine only ever adds to it. */
const measure = async (target: string, repeats: number = 3): Promise<Cost> => {
  const tries: Array<Cost> = []
  while (tries.length < repeats) {
    const args = [`--max-old-space-size=${HEAP_MIB}`, import.meta.filename, "--load", target]
    const ended = await promisify(execFile)(process.execPath, args, { timeout: TIME_LIMIT }).catch(() => undefined)
    tries.push(ended === undefined ? CRASHED : JSON.parse(ended.stdout))
  }
  const least = (key: "millis" | "againMillis" | "mebibytes"): number => Math.min(...tries.map((cost) => cost[key]))
  const outcome = [...new Set(tries.map((cost) => cost.outcome))].join()
  const mostMebibytes = Math.max(...tries.map((cost) => cost.mebibytes))
  return {
    outcome,
    millis: least("millis"),
    againMillis: least("againMillis"),
    mebibytes: least("mebibytes"),
    mostMebibytes
  }
}

const fill = (size: number, [head, tail]: [string, string], row: (id: number) => string): string => {
  let text = head
  for (let id = 0; text.length < size; id++) text += row(id)
  return text + tail
}

const jsonRow = (id: number): string => `{"id": ${id}, "name": "service-${id}", "on": true, "tags": ["eu", "blue"]}`

const CONTENT: Record<string, (size: number) => string> = {
  json: (size) => fill(size, ['{"rows": [\n', `${jsonRow(0)}]}`], (id) => `${jsonRow(id)},\n`),
  jsonc: (size) => fill(size, ['{"rows": [\n', "]}"], (id) => `${jsonRow(id)}, // a row\n`),
  yaml: (size) =>
    fill(size, ["rows:\n", ""], (id) => `  - id: ${id}\n    name: service-${id}\n    on: true\n    tags: [eu, blue]\n`),
  toml: (size) =>
    fill(size, ["", ""], (id) => `[[rows]]\nid = ${id}\nname = "service-${id}"\non = true\ntags = ["eu", "blue"]\n`),
  text: (size) => fill(size, ["", ""], (id) => `service-${id}\n`)
}

const RUNS: Record<string, string> = {
  spaces: " ",
  tabs: "\t",
  LF: "\n",
  CRLF: "\r\n",
  CR: "\r",
  "blank lines with spaces": " \t\n",
  "form feeds": "\f",
  "no-break spaces": "\u00A0",
  "U+2028": "\u2028"
}

/** Where a run goes, at the "~": between tokens, in a string, and before a fault, whose line must then be found. */
const PLACES: Record<string, Array<string>> = {
  json: ['{"rows":~[]}', '{"rows": [~], /* JSON5 */ "a": "~"}', '{"rows": [~?'],
  yaml: ["rows: [~ ]~", "rows: []\na: |\n  b~  c", "rows: []\na: 'b~ c'", "rows: [a~?"],
  toml: ["rows = [~]~", 'rows = []\na = """b~c"""', "rows = [~?"],
  text: ["a~b", "~"]
}

const withRun = (place: string, unit: string): string =>
  place.replaceAll("~", unit.repeat(RUN_SIZE / Buffer.byteLength(unit) / (place.split("~").length - 1)))

const aliasBomb = (): string =>
  Array.from({ length: 30 }, (_, n) => `l${n}: &l${n} [${(n === 0 ? "x, " : `*l${n - 1}, `).repeat(9)}]`).join("\n")

/** It gives up at 256 MiB, which no load that works comes near. */
const pour = async (response: ServerResponse): Promise<void> => {
  for (let sent = 0; sent < 256 && !response.destroyed; sent++) {
    await new Promise((resolve) => response.write(Buffer.alloc(MiB, " "), resolve))
  }
}

const report = async (folder: string, origin: string): Promise<void> => {
  const save = (name: string, content: string | Uint8Array): string => {
    fs.writeFileSync(join(folder, name), content)
    return join(folder, name)
  }
  const row = (...cells: Array<string>): void => console.log(`| ${cells.join(" | ")} |`)
  const shown = (cost: Pick<Cost, "millis" | "mebibytes">): string =>
    `${cost.millis.toFixed(0)} ms, ${cost.mebibytes.toFixed(0)} MiB`
  const check = (holds: boolean, what: string): void => {
    if (holds) return
    console.error(`Missed: ${what}`)
    process.exitCode = 1
  }

  console.log(`Node ${process.version}, ${cpus().length} cores, ${cpus()[0]?.model}\n`)
  row("source", "1 MiB", "10 MiB", "growth in time", "10 MiB, unchanged")
  row("---", "---", "---", "---", "---")
  const cases = Object.entries(CONTENT).map(([format, content]): [string, (size: number) => string] => [
    `${format} file`,
    (size) => save(`${size}.${format}`, content(size * MiB))
  ])
  cases.push(["json over HTTP", (size) => `${origin}/${size}.json`])
  let slowest = 0
  for (const [name, target] of cases) {
    const [small, large] = [await measure(target(1)), await measure(target(10))]
    const growth = large.millis / small.millis
    slowest = Math.max(slowest, large.millis)
    row(name, shown(small), shown(large), `${growth.toFixed(1)}×`, `${large.againMillis.toFixed(0)} ms`)
    check(small.outcome === "loaded" && large.outcome === "loaded", `${name} loads`)
    check(growth < MAX_GROWTH, `the time of a ${name} grows in step`)
    // A small load may fit in memory that the process has already, so the target is missed only against every try.
    check(large.mebibytes < MAX_GROWTH * Math.max(small.mostMebibytes ?? 0, 4), `the memory of a ${name} grows in step`)
  }

  console.log()
  row("15.9 MiB of", ...Object.keys(PLACES))
  row("---", ...Object.keys(PLACES).map(() => "---"))
  for (const [name, unit] of Object.entries(RUNS)) {
    const cells: Array<string> = []
    for (const [format, places] of Object.entries(PLACES)) {
      const costs: Array<Cost> = []
      for (const place of places) {
        const cost = await measure(save(`run.${format}`, withRun(place, unit)), 1)
        check(cost.millis < MAX_RUN_COST * slowest, `${name} in ${JSON.stringify(place)} are read or refused in time`)
        costs.push(cost)
      }
      const most = (key: "millis" | "mebibytes"): number => Math.max(...costs.map((cost) => cost[key]))
      cells.push(shown({ millis: most("millis"), mebibytes: most("mebibytes") }))
    }
    row(name, ...cells)
  }

  console.log()
  row("input", "reason", "refused in")
  row("---", "---", "---")
  const sparse = save("huge.json", "")
  fs.truncateSync(sparse, 4096 * MiB)
  save("bomb.gz", Buffer.concat(Array(64).fill(gzipSync(Buffer.alloc(16 * MiB, " ")))))
  for (const [name, target, reason] of [
    ["a file of 4 GiB", sparse, "TooLarge"],
    ["a directory", folder, "Unreadable"],
    ["an endless body", `${origin}/endless`, "TooLarge"],
    ["1 GiB as 1 MiB of gzip", `${origin}/bomb.gz`, "TooLarge"],
    ["YAML aliases, 9 to the 30th", save("bomb.yaml", aliasBomb()), "TooLarge"],
    ["6 MiB of line breaks in YAML", save("lines.yaml", `a: 1${"\n".repeat(6 * MiB)}`), "TooLarge"],
    ["8 MiB of `{},` in TOML", save("tables.toml", `a = [${"{},".repeat((8 * MiB) / 3)}]`), "TooLarge"],
    ["12 MiB of `[1],` in JSON", save("lists.json", `[${"[1],".repeat(3 * MiB)}]`), "TooLarge"],
    ["a parser's error of 10 MiB", save("error.quoted", "x".repeat(10 * MiB)), "Syntax"],
    ["15 MiB of `[` in JSON", save("deep.json", "[".repeat(15 * MiB)), "TooDeep"],
    ["15 MiB of `[` in YAML", save("deep.yaml", "[".repeat(15 * MiB)), "TooDeep"],
    ["15 MiB of `a.a.a` in TOML", save("deep.toml", `${"a.".repeat(7.5 * MiB)}a = 1`), "TooDeep"]
  ] as const) {
    const cost = await measure(target, 1)
    row(name, cost.outcome, shown(cost))
    check(cost.outcome === reason, `${name} is ${reason}`)
  }
}

const [, , flag, target] = process.argv
if (flag === "--load" && target !== undefined) {
  const platform = Layer.merge(NodeFileSystem.layer, FetchHttpClient.layer)
  console.log(JSON.stringify(await Effect.runPromise(Effect.provide(Effect.scoped(loadOnce(target)), platform))))
} else {
  const folder = fs.mkdtempSync(join(tmpdir(), "bench-sources-"))
  const server = createServer(({ headers, url = "" }, response) => {
    if (url === "/endless") return void pour(response)
    if (headers["if-none-match"] !== undefined) return void response.writeHead(304).end()
    const encoding = url.endsWith(".gz") ? { "content-encoding": "gzip" } : {}
    fs.createReadStream(join(folder, url)).pipe(response.writeHead(200, { etag: '"1"', ...encoding }))
  })
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
  try {
    // The cast is safe: the server listens on a port, not on a path.
    await report(folder, `http://127.0.0.1:${(server.address() as AddressInfo).port}`)
  } finally {
    server.close().closeAllConnections()
    fs.rmSync(folder, { recursive: true })
  }
}
