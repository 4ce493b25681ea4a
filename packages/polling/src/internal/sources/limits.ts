// The limits on a source's input, and a reader that stops at the one on size.
import * as ByteSize from "effect/ByteSize"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { InvalidOption } from "../../PollingError.ts"
import type { Problem } from "./problem.ts"

export interface Limits {
  /** In bytes. */
  readonly maxSize: number
  readonly maxDepth: number
}

export interface LimitOptions {
  readonly maxSize?: ByteSize.Input | undefined
  readonly maxDepth?: number | undefined
}

/** Throws on a limit that cannot work. */
export const readLimits = ({ maxDepth = 256, maxSize = "16 MiB" }: LimitOptions): Limits => {
  const size = ByteSize.fromInput(maxSize)
  if (size._tag === "None" || ByteSize.isZero(size.value)) {
    throw new InvalidOption({ option: "maxSize", value: maxSize, expected: 'a size above zero, such as "64 MiB"' })
  }
  if (!Number.isInteger(maxDepth) || maxDepth < 1) {
    throw new InvalidOption({ option: "maxDepth", value: maxDepth, expected: "a whole number from 1" })
  }
  return { maxSize: Number(size.value), maxDepth }
}

export const tooLarge = ({ maxSize }: Limits, what: string = "it is larger than"): Problem => ({
  reason: "TooLarge",
  description: `${what} the limit of ${ByteSize.format(ByteSize.bytes(BigInt(maxSize)))}. If that is meant, raise maxSize.`
})

export const tooDeep = ({ maxDepth }: Limits): Problem => ({
  reason: "TooDeep",
  description: `it is nested deeper than the limit of ${maxDepth} levels. If that is meant, raise maxDepth.`
})

/** All of a stream's bytes. It gives the stream up at the first chunk past the limit. */
export const collect = Effect.fnUntraced(function* (stream: Stream.Stream<Uint8Array, Problem>, limits: Limits) {
  // One buffer that doubles, since a list of chunks would cost a hundred times its content if each held one byte.
  let bytes = new Uint8Array(0)
  let size = 0
  yield* Stream.runForEach(stream, (chunk) => {
    const end = size + chunk.length
    if (end > limits.maxSize) return Effect.fail(tooLarge(limits))
    if (end > bytes.length) {
      const larger = new Uint8Array(Math.min(limits.maxSize, Math.max(end, bytes.length * 2)))
      larger.set(bytes)
      bytes = larger
    }
    bytes.set(chunk, size)
    size = end
    return Effect.void
  })
  return bytes.subarray(0, size)
})
