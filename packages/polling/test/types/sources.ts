// Compiled, never run.
import { type ConfigProvider, Effect, Result, Schema } from "effect"
import { expectTypeOf } from "vitest"
import * as FileSource from "../../src/FileSource.ts"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue, type PollingError } from "../../src/index.ts"

type File<A> = FileSource.FileSource<A>
type Bytes = Uint8Array<ArrayBuffer>

expectTypeOf(FileSource.bytes("a")).toEqualTypeOf<File<Bytes>>()
expectTypeOf(HttpSource.bytes("/a", { timeout: 5 })).toEqualTypeOf<HttpSource.HttpSource<Bytes>>()
expectTypeOf(FileSource.bytes("a", (bytes) => bytes.length)).toEqualTypeOf<File<number>>()
expectTypeOf(FileSource.bytes("a", async (bytes) => bytes.length)).toEqualTypeOf<File<number>>()
expectTypeOf(FileSource.bytes("a", (bytes) => Result.try(() => bytes.length))).toEqualTypeOf<File<number>>()
expectTypeOf(FileSource.bytes("a", (bytes) => Effect.try(() => bytes.length))).toEqualTypeOf<File<number>>()

expectTypeOf(FileSource.text("a", { allowEmpty: true })).toEqualTypeOf<File<string>>()
expectTypeOf(FileSource.text("a", Schema.FiniteFromString, { allowEmpty: true })).toEqualTypeOf<File<number>>()
expectTypeOf(["a"].map((path) => FileSource.text(path))).toEqualTypeOf<Array<File<string>>>()
export const released: [FileSource.Constructor, HttpSource.Constructor] = [FileSource.text, HttpSource.make(String)]
// @ts-expect-error blank JSON has no meaning
FileSource.json("a", Schema.Unknown, { allowEmpty: true })

declare const token: Effect.Effect<{ readonly life: number }, "down">
PolledValue.make(token, { schedule: 1, maxAge: ({ life }) => life })
// @ts-expect-error a token is no duration
PolledValue.make(token, { schedule: 1, maxAge: (value) => value.life > 0 })

declare const value: PolledValue.PolledValue<string, "down">
type Asked = Effect.Effect<string, "down" | PollingError.Stale>
expectTypeOf(PolledValue.refreshIfOlder(value, "1 second")).toEqualTypeOf<Asked>()
expectTypeOf(value.pipe(PolledValue.refreshIfOlder("1 second"))).toEqualTypeOf<Asked>()
expectTypeOf(PolledValue.configProvider(value)).toEqualTypeOf<ConfigProvider.ConfigProvider>()

export const yamls: [FileSource.Constructor, HttpSource.Constructor] = [FileSource.yaml, HttpSource.yaml]
HttpSource.yaml("/a", Schema.Array(Schema.Int), { allDocuments: true, timeout: 5 })
// @ts-expect-error only YAML has documents
FileSource.toml("a", Schema.Unknown, { allDocuments: true })
