// Exits and errors between threads. A structured clone alone would strip an error of its name, `_tag` and fields.
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Exit from "effect/Exit"
import { RunTimeout, UncloneableResult } from "../../PollingError.ts"
import { show } from "../options/show.ts"
import type { AnyExit } from "../schedule/spec.ts"

/** How far errors within errors are followed. It also ends a cycle. */
const MAX_DEPTH = 4

const MAX_LINE = 500

export type Packed =
  | { readonly value: unknown }
  | { readonly timeout: number; readonly task: string | undefined }
  | { readonly message: string; readonly name: string; readonly stack: string; readonly fields: Fields }

type Fields = ReadonlyArray<readonly [string, Packed]>

export type PackedExit =
  | { readonly value: unknown }
  | { readonly reasons: ReadonlyArray<readonly [tag: "Fail" | "Die" | "Interrupt", error: Packed]> }
  | { readonly uncloneable: string }

/** What was thrown, as one line for a message. */
export const errorLine = (error: unknown): string =>
  error instanceof Error ? `${error.name}: ${error.message}`.replace(/\s+/g, " ").slice(0, MAX_LINE) : show(error)

/** Can always be cloned: a part that cannot goes as text, so that the rest of the error still arrives. */
export const pack = (error: unknown, depth: number = 0): Packed => {
  if (error instanceof RunTimeout) return { timeout: Duration.toMillis(error.timeout), task: error.task }
  try {
    if (!(error instanceof Error)) return { value: structuredClone(error) }
    if (depth === MAX_DEPTH) return { value: errorLine(error) }
    const fields = Object.entries("cause" in error ? { ...error, cause: error.cause } : error)
    return {
      message: String(error.message),
      name: String(error.name),
      stack: String(error.stack),
      fields: fields.map(([key, value]) => [key, pack(value, depth + 1)])
    }
  } catch {
    return { value: errorLine(error) }
  }
}

export const unpack = (packed: Packed): unknown => {
  if ("value" in packed) return packed.value
  if ("timeout" in packed) return new RunTimeout({ timeout: Duration.millis(packed.timeout), task: packed.task })
  const error = new Error(packed.message)
  const define = (key: string, value: unknown, enumerable: boolean): unknown =>
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true })
  define("name", packed.name, false)
  define("stack", packed.stack, false)
  for (const [key, value] of packed.fields) define(key, unpack(value), key !== "cause")
  return error
}

/** A success's value is taken as it is, so cloning the result can still throw. */
export const packExit = (exit: AnyExit): PackedExit =>
  exit._tag === "Success"
    ? { value: exit.value }
    : {
        reasons: exit.cause.reasons.map((reason) => [
          reason._tag,
          pack(reason._tag === "Fail" ? reason.error : reason._tag === "Die" ? reason.defect : undefined)
        ])
      }

export const unpackExit = (packed: PackedExit, file: string): AnyExit => {
  if ("value" in packed) return Exit.succeed(packed.value)
  if ("uncloneable" in packed) return Exit.die(new UncloneableResult({ file, reason: packed.uncloneable }))
  const reasons = packed.reasons.map(([tag, error]): Cause.Reason<unknown> => {
    if (tag === "Interrupt") return Cause.makeInterruptReason()
    return tag === "Fail" ? Cause.makeFailReason(unpack(error)) : Cause.makeDieReason(unpack(error))
  })
  return Exit.failCause(Cause.fromReasons(reasons))
}
