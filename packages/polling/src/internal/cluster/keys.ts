// The keys of a layer: one list, or a Stream of lists to follow.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { requireEffect } from "../options/require.ts"
import type { AnyEffect } from "../task/settings.ts"
import { KEY, keyText } from "../telemetry/logs.ts"
import { distinctKeys, type Key, readKey } from "./options.ts"

/** The pause before a failed Stream is started again doubles between these. */
const FIRST_PAUSE = 1000
const LONGEST_PAUSE = 30_000

/** The one task of `layer` has no key. */
export interface Entry {
  readonly key: Key | undefined
  readonly effect: AnyEffect
}

/** Where a set-up keeps a layer's keys. */
export interface KeyList {
  add(entries: ReadonlyArray<Entry>): Effect.Effect<void>
  /** It does not wait for runs in flight. A key that comes back waits for its own. */
  remove(keys: ReadonlyArray<Key>): Effect.Effect<void>
}

export interface KeyStream {
  readonly lists: Stream.Stream<unknown, unknown, unknown>
  readonly task: (key: Key) => AnyEffect
}

/** Throws on a task that is no Effect. */
export const toEntry = (key: Key | undefined, effect: AnyEffect): Entry => {
  requireEffect("task", effect)
  return { key, effect }
}

/** Follows each list until it is interrupted, or the Stream ends. A key that is in both lists is left alone. */
export const follow = ({ lists, task }: KeyStream, keyList: KeyList): Effect.Effect<void> => {
  let current = new Set<Key>()

  const reconcile = Effect.fnUntraced(function* (list: unknown) {
    const wanted = new Set<Key>()
    const added: Array<Entry> = []
    // One bad key must not keep the others from starting or stopping.
    const bad: Array<readonly [key: unknown, defect: unknown]> = []
    for (const given of distinctKeys(list)) {
      try {
        const key = readKey(given)
        if (!current.has(key)) added.push(toEntry(key, task(key)))
        wanted.add(key)
      } catch (defect) {
        bad.push([given, defect])
      }
    }
    if (bad[0] !== undefined) {
      const line = `Polling leaves out ${bad.length === 1 ? "a key" : `${bad.length} keys`} of the new list`
      yield* Effect.annotateLogs(Effect.logError(line, Cause.die(bad[0][1])), KEY, keyText(bad[0][0]))
    }
    yield* keyList.remove(Array.from(current).filter((key) => !wanted.has(key)))
    current = wanted
    yield* keyList.add(added)
  })
  const apply = (list: unknown): Effect.Effect<void> =>
    Effect.catchDefect(reconcile(list), (defect) =>
      Effect.logError("Polling keeps its keys, because the new list cannot be used", Cause.die(defect))
    )

  const following = Effect.gen(function* () {
    for (let pause = 0; ;) {
      const since = yield* Clock.currentTimeMillis
      const exit = yield* Effect.exit(Effect.scoped(Stream.runForEach(lists, apply)))
      if (exit._tag === "Success") return
      const mended = (yield* Clock.currentTimeMillis) - since > LONGEST_PAUSE
      pause = mended ? FIRST_PAUSE : Math.min(LONGEST_PAUSE, pause * 2 || FIRST_PAUSE)
      const wait = Duration.format(Duration.millis(pause))
      yield* Effect.logWarning(
        `Polling keeps its keys, because their Stream failed; starting it again in ${wait}`,
        exit.cause
      )
      yield* Effect.sleep(pause)
    }
  })
  // The cast is safe: the public signature makes the caller provide the Stream's services.
  return following as Effect.Effect<void>
}
