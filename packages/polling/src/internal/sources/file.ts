// A file as a source. Each load opens the path afresh and reads it all, so neither times nor inodes can hide a change.
import * as Effect from "effect/Effect"
import * as FileSystem from "effect/FileSystem"
import type { PlatformError } from "effect/PlatformError"
import * as Stream from "effect/Stream"
import { InvalidOption, SourceError } from "../../PollingError.ts"
import { type Content, type ContentOptions, orDefect } from "./content.ts"
import { collect, type Limits, readLimits, tooLarge } from "./limits.ts"
import { codeOf, type Problem } from "./problem.ts"

const unreadable = (cause: PlatformError): Problem => {
  const tag = cause.reason._tag
  if (tag === "NotFound") return { reason: "NotFound", description: "there is no such file.", cause }
  const why = tag === "PermissionDenied" ? "permission is denied" : (codeOf(cause) ?? tag)
  return { reason: "Unreadable", description: `it cannot be read: ${why}.`, cause }
}

const readBytes = Effect.fnUntraced(function* (path: string, limits: Limits) {
  const fs = yield* FileSystem.FileSystem
  // Before opening: to open a named pipe is to wait for a writer, and nothing can interrupt that.
  const { size, type } = yield* Effect.mapError(fs.stat(path), unreadable)
  if (type !== "File") {
    const description = type === "Directory" ? "it is a directory, not a file." : `it is no regular file (${type}).`
    return yield* Effect.fail<Problem>({ reason: "Unreadable", description })
  }
  if (Number(size) > limits.maxSize) return yield* Effect.fail(tooLarge(limits))
  // One read usually takes it all, but the size is only a hint: the file may be growing, and those of /proc say zero.
  const chunks = fs.stream(path, { chunkSize: Math.max(Number(size), 16_384) })
  return yield* collect(Stream.mapError(chunks, unreadable), limits)
})

export const fileSource = <A, R>(
  path: string,
  makeContent: (limits: Limits) => Content<A, R>,
  options: ContentOptions = {}
): Effect.Effect<A, SourceError, FileSystem.FileSystem | R> =>
  orDefect(() => {
    if (typeof path !== "string" || path === "") {
      throw new InvalidOption({ option: "path", value: path, expected: "the file's path as a string" })
    }
    const limits = readLimits(options)
    const content = makeContent(limits)
    return readBytes(path, limits).pipe(
      Effect.flatMap((bytes) => content.read(bytes, undefined)),
      Effect.mapError((problem) => new SourceError({ ...problem, source: path }))
    )
  })
