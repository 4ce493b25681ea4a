// Watching and steering tasks through their rows, from any process.
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { SqlError } from "effect/sql/SqlError"
import * as Stream from "effect/Stream"
import { UnknownTask } from "../../../PollingError.ts"
import { type Key, keysMeant, readKey, readName } from "../options.ts"
import { BATCH, type Figures, type Query, type SteeringTables, type Target } from "./tables/tables.ts"
import { idOf, keyOf, keyText, toText } from "./text.ts"

/** `ClusterPolling.Status` describes the fields. */
export interface Status {
  readonly name: string
  readonly key: Key | undefined
  readonly paused: boolean
  readonly runs: number
  readonly failures: number
  readonly lastSuccessAt: Option.Option<number>
  readonly nextRunAt: Option.Option<number>
  readonly owner: Option.Option<string>
}

type Answer<A> = Effect.Effect<A, UnknownTask | SqlError>

const toStatus = (name: string, key: Key | undefined, figures: Figures): Status => ({
  name,
  key,
  paused: figures.paused === 1,
  runs: figures.runs,
  failures: figures.failures,
  lastSuccessAt: Option.fromNullOr(figures.lastSuccessAt),
  nextRunAt: Option.fromNullOr(figures.nextRunAt),
  owner: Option.fromNullOr(figures.owner)
})

export class Control {
  private readonly tables: SteeringTables
  private readonly service: string

  constructor(tables: SteeringTables, service: string) {
    this.tables = tables
    this.service = service
  }

  status(name: string, key: Key | undefined): Answer<Status> {
    return this.ask(name, key, (target, meant) =>
      Effect.map(this.tables.figures(target), (found) => found && toStatus(name, meant, found))
    )
  }

  /** Page by page, so that it holds no connection and little memory. */
  list(name: string | undefined): Stream.Stream<Status, UnknownTask | SqlError> {
    const { tables } = this
    const names =
      name === undefined
        ? tables.names(undefined)
        : this.ask(name, undefined, (target) => Effect.map(tables.names(target.name), (one) => one[0] && one))
    return Stream.flatMap(Stream.fromIterableEffect(names), ({ id, text }) =>
      Stream.paginate(Option.none<string>(), (after) =>
        Effect.map(tables.keys(id, Option.getOrUndefined(after)), (rows) => [
          rows.map((row) => toStatus(JSON.parse(text), keyOf(row.key), row)),
          Option.map(Option.fromUndefinedOr(rows[BATCH - 1]), (last) => Option.some(last.id))
        ])
      )
    )
  }

  command(name: string, key: Key | undefined, _tag: "runNow" | "pause" | "resume"): Answer<void> {
    return Effect.asVoid(
      this.ask(name, key, (target) => Effect.map(this.tables.command(target, { _tag }), (found) => found || undefined))
    )
  }

  /** No answer to `question`, for any key that may be meant, means that there is no such task. */
  private ask<A>(
    name: string,
    key: Key | undefined,
    question: (target: Target, meant: Key | undefined) => Query<A | undefined>
  ): Answer<A> {
    return Effect.gen({ self: this }, function* () {
      const id = yield* idOf(toText(readName(name)))
      for (const meant of key === undefined ? [key] : keysMeant(readKey(key))) {
        const answer = yield* question(
          { name: id, key: meant === undefined ? meant : yield* idOf(keyText(meant)) },
          meant
        )
        if (answer !== undefined) return answer
      }
      return yield* new UnknownTask({ service: this.service, task: name, key })
    })
  }
}
