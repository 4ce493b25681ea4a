// Which run a plain function call comes from. A fiber knows that from its context, and a promise does not.
import * as Context from "effect/Context"
import { asyncHooks, callIn, captureAsyncContext } from "../runtime/asyncContext.ts"
import { shared } from "../runtime/shared.ts"
import { CurrentChecker, type RunRef, type UserCode } from "../task/userCode.ts"

interface Callers {
  /** The run that is calling, up to its first `await`. */
  current: UserCode | undefined
  /**
   * Finds the run after an `await`, where the runtime has an `AsyncLocalStorage`. Whatever the run starts keeps the
   * store alive, so the store is a `RunRef`, which lets go of the run when it ends.
   */
  storage: { getStore(): RunRef | undefined; run<A, B>(ref: RunRef, body: (a: A) => B, a: A): B } | undefined
}

// Shared, because a run may call the handle of a poller that another copy of this library has made.
const callers: Callers = shared("callerLinks", () => ({ current: undefined, storage: undefined }))

/** Before Node 24, the first use of an `AsyncLocalStorage` slows every promise in the process. */
const followingIsCheap = Number.parseInt(globalThis.process?.versions?.node ?? "") >= 24

/** Whether a run is sure to be known after an `await`. */
export const isFollowed = (needed: boolean): boolean => asyncHooks !== undefined && (needed || followingIsCheap)

/**
 * Calls `body(argument)` as a part of the run that `checker` belongs to. It is followed across `await` if that is
 * `needed`, if it is cheap, or if it has been done before, since the price is then paid.
 */
export const callAsPartOfRun = <A, B>(checker: UserCode, needed: boolean, body: (argument: A) => B, argument: A): B => {
  if (asyncHooks && isFollowed(needed)) callers.storage ??= new asyncHooks.AsyncLocalStorage<RunRef>()
  const { current: outer, storage } = callers
  callers.current = checker
  try {
    return storage ? storage.run((checker.link ??= { code: checker }), body, argument) : body(argument)
  } finally {
    callers.current = outer
  }
}

/** Adds the run that is calling, if any, to `services`, so that no run waits for its own end. */
export const withCaller = (services: Context.Context<never>): Context.Context<never> => {
  const checker = callers.current ?? callers.storage?.getStore()?.code
  return checker === undefined ? services : Context.add(services, CurrentChecker, checker)
}

/** `body`, made to see the `AsyncLocalStorage` stores of this call, whoever calls it. */
export const bindToCaller = (body: () => void): (() => void) => {
  const context = captureAsyncContext()
  return () => callIn(context, body, undefined, undefined)
}
