// Which run a plain function call comes from. A fiber knows that from its context, and a promise does not.
import type { Checker } from "../task/userCode.ts"

interface Storage {
  getStore(): Checker | undefined
  run<A>(checker: Checker, body: () => A): A
}

/** Knows the run up to its first `await`. */
const synchronous = (): Storage => {
  let current: Checker | undefined
  return {
    getStore: () => current,
    run: (checker, body) => {
      const outer = current
      current = checker
      try {
        return body()
      } finally {
        current = outer
      }
    }
  }
}

let storage: Storage | undefined

/** Calls `body` as a part of the run that `checker` belongs to. */
export const within = <A>(checker: Checker, body: () => A): A => {
  if (storage === undefined) {
    // Not an import, which would keep the root module out of browsers.
    const hooks = globalThis.process?.getBuiltinModule?.("node:async_hooks")
    storage = hooks === undefined ? synchronous() : new hooks.AsyncLocalStorage<Checker>()
  }
  return storage.run(checker, body)
}

export const caller = (): Checker | undefined => storage?.getStore()
