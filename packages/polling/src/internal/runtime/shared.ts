/**
 * State that every copy of this library in the process has in common, so that one copy can stop the other's task.
 * Give `name` a new spelling when the shape of its state changes.
 */
export const shared = <A>(name: string, make: () => A): A => {
  // The cast is safe: only this function uses these symbols, each with one type.
  const store = globalThis as unknown as Record<symbol, A | undefined>
  return (store[Symbol.for(`effect-polling/${name}`)] ??= make())
}
