// From Effect's outcomes to those of promises.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { AnyExit } from "../schedule/spec.ts"

export const toError = (cause: Cause.Cause<unknown>): unknown =>
  Cause.hasInterruptsOnly(cause) ? new DOMException("The polling task was stopped.", "AbortError") : Cause.squash(cause)

export const toResult = (exit: AnyExit): PromiseSettledResult<unknown> =>
  exit._tag === "Success"
    ? { status: "fulfilled", value: exit.value }
    : { status: "rejected", reason: toError(exit.cause) }

/** Starts `effect` now. Aborting `signal` interrupts it, and the promise then rejects with the signal's reason. */
export const toPromise = async <A>(
  services: Context.Context<never>,
  effect: Effect.Effect<A, unknown>,
  signal?: AbortSignal
): Promise<A> => {
  const exit = await Effect.runPromiseExitWith(services)(effect, { signal })
  if (exit._tag === "Success") return exit.value
  throw signal?.aborted && Cause.hasInterrupts(exit.cause) ? signal.reason : toError(exit.cause)
}
