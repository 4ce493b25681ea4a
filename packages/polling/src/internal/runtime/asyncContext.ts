// The `AsyncLocalStorage` stores of a call, kept for code that runs later. A fiber that is resumed restores its own.

// Not an import, which would keep the root module out of browsers.
export const asyncHooks = globalThis.process?.getBuiltinModule?.("node:async_hooks")

export interface AsyncContext {
  runInAsyncScope(body: () => void): void
  /** Tells a detector of leaks that it is no longer in use. */
  emitDestroy(): void
}

/** Gives nothing where the runtime has no such stores. */
export const captureAsyncContext = (): AsyncContext | undefined =>
  asyncHooks === undefined ? undefined : new asyncHooks.AsyncResource("effect-polling")

/** Calls `f(a, b)` with the stores of `context`, or with the caller's if the runtime will not enter it. */
export const callIn = <A, B>(context: AsyncContext | undefined, f: (a: A, b: B) => void, a: A, b: B): void => {
  let entered = false
  try {
    context?.runInAsyncScope(() => {
      entered = true
      f(a, b)
    })
  } catch (error) {
    // Cloudflare Workers refuse the context of a request that has ended.
    if (entered) throw error
  }
  if (!entered) f(a, b)
}
