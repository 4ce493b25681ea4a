import * as MutableHashMap from "effect/MutableHashMap"
import * as Option from "effect/Option"

/** A map by `Equal` that costs nothing to ask while it is empty, as most of a group's are. */
export class ByKey<A> {
  private readonly map: MutableHashMap.MutableHashMap<unknown, A> = MutableHashMap.empty()

  get size(): number {
    return MutableHashMap.size(this.map)
  }

  get(key: unknown): A | undefined {
    return this.size === 0 ? undefined : Option.getOrUndefined(MutableHashMap.get(this.map, key))
  }

  set(key: unknown, value: A): void {
    MutableHashMap.set(this.map, key, value)
  }

  /** Gives what was there. */
  delete(key: unknown): A | undefined {
    const value = this.get(key)
    if (value !== undefined) MutableHashMap.remove(this.map, key)
    return value
  }

  clear(): void {
    MutableHashMap.clear(this.map)
  }

  /** Oldest first. */
  values(): Array<A> {
    return Array.from(MutableHashMap.values(this.map))
  }
}
