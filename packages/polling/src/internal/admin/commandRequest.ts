// A command that a request gives, by JSON or by a form.
import * as Effect from "effect/Effect"
import { isObject } from "effect/Predicate"
import { isBadOption, isTime } from "../options/require.ts"
import { shorten } from "../options/show.ts"
import { type AddressError, obey } from "../telemetry/addresses.ts"
import type { Command } from "../telemetry/registry.ts"
import { EXPECTED_NAME, isKey, type Key } from "./fields.ts"
import { withDatabaseTimeout } from "./databaseTimeout.ts"
import { invalid, Refusal } from "./refusal.ts"

export const VERBS = ["run", "pause", "resume"] as const

export type Verb = (typeof VERBS)[number]

/** A command, and the task that it is for. */
export interface CommandRequest {
  readonly verb: Verb
  readonly name: string
  readonly key?: Key | undefined
  readonly scheduledAt?: number | undefined
}

/** A request may be sent twice, by a double click or a client's retry, so a rerun is asked for `once`. */
const commandOf = ({ scheduledAt, verb }: CommandRequest): Command => {
  if (verb !== "run") return { _tag: verb }
  return scheduledAt === undefined ? { _tag: "runNow" } : { _tag: "runFor", scheduledAt, once: true }
}

/** A field that it does not know is refused: with `key` misspelt, a command would be for every key. */
export const readFields = (verb: Verb | "forget", body: unknown): Omit<CommandRequest, "verb"> => {
  if (!isObject(body)) throw invalid("body", body, 'a JSON object such as {"name": "sync"}')
  const known = verb === "run" ? ["name", "key", "scheduledAt"] : ["name", "key"]
  const other = Object.keys(body).find((field) => !known.includes(field))
  if (other !== undefined) throw invalid(shorten(other), body[other], `only these fields: ${known.join(", ")}`)
  const { key, name, scheduledAt } = body
  if (typeof name !== "string") throw invalid("name", name, `${EXPECTED_NAME}, as a string`)
  if (key !== undefined && !isKey(key)) throw invalid("key", key, "a string or a number, or no key for all of them")
  if (scheduledAt !== undefined && !isTime(scheduledAt)) {
    throw invalid("scheduledAt", scheduledAt, "a number of milliseconds since the epoch, such as a run's scheduledAt")
  }
  return { name, key, scheduledAt }
}

export const readCommandRequest = (verb: Verb, body: unknown): CommandRequest => ({ verb, ...readFields(verb, body) })

/** A task on a `Sharding` of the user's takes no commands. In code that is a defect, and here it becomes a 409. */
export const sendCommand = (order: CommandRequest): Effect.Effect<void, AddressError | Refusal> =>
  Effect.catchDefect(withDatabaseTimeout(obey(order.name, commandOf(order), order.key)), (defect) =>
    isBadOption(defect) ? Effect.fail(new Refusal({ status: 409, message: defect.message })) : Effect.die(defect)
  )
