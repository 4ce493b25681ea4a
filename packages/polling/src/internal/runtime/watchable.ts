import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"

/** State that others can wait on. It holds nothing while nobody does. */
export abstract class Watchable extends Inspectable.Class {
  private watchers: Set<() => void> | undefined = undefined

  /** Gives the function that ends the watch. */
  watch(watcher: () => void): () => void {
    const watchers = (this.watchers ??= new Set())
    watchers.add(watcher)
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) this.watchers = undefined
    }
  }

  notify(): void {
    // A copy, because a watcher may resume a fiber that watches again.
    if (this.watchers !== undefined) for (const watcher of Array.from(this.watchers)) watcher()
  }

  waitUntil(condition: () => boolean): Effect.Effect<void> {
    return Effect.callback((resume) => {
      if (condition()) return resume(Effect.void)
      const unwatch = this.watch(() => {
        if (!condition()) return
        unwatch()
        resume(Effect.void)
      })
      return Effect.sync(unwatch)
    })
  }

  /** A watcher is resumed in the middle of the step that made the change. The yield lets that step finish first. */
  waitUntilThenYield(condition: () => boolean): Effect.Effect<void> {
    return Effect.andThen(this.waitUntil(condition), Effect.yieldNow)
  }
}
