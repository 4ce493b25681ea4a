// What happens beneath the retries and filters of the user's client. Effect shows that only to its tracing.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { TracerDisabledWhen, TracerPropagationEnabled } from "effect/http/HttpClient"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import { TracerEnabled } from "effect/References"
import * as Tracer from "effect/Tracer"

/** Is called as a request goes out, on the fiber that sends it. A function that it returns is told the status. */
export type OnRequest = (
  request: HttpClientRequest,
  fiber: Fiber.Fiber<unknown, unknown>
) => ((status: unknown) => void) | undefined

/**
 * Runs a client's request, and calls `onRequest` for each try. The client's span would hold the query and the headers,
 * so it is made only to hear a status, and goes to no tracer. Spans of the user's own are left as they are.
 */
export const overhear = <A, E, R>(exchange: Effect.Effect<A, E, R>, onRequest: OnRequest): Effect.Effect<A, E, R> =>
  Effect.updateContext(exchange, (context: Context.Context<R>) => {
    const theirs = Context.get(context, TracerEnabled) ? Context.get(context, Tracer.Tracer) : Tracer.nativeTracer
    /** Of the requests whose span is about to be made. */
    const listeners = new Map<unknown, (status: unknown) => void>()

    const ours = Tracer.make({
      context: theirs.context?.bind(theirs),
      span: (options) => {
        const listener = listeners.get(Fiber.getCurrent())
        if (listener === undefined) return theirs.span(options)
        listeners.delete(Fiber.getCurrent())
        const span = new Tracer.NativeSpan(options)
        span.attribute = (key, value) => (key === "http.response.status_code" ? listener(value) : undefined)
        return span
      }
    })
    const needsNoSpan = (request: HttpClientRequest): boolean => {
      const fiber = Fiber.getCurrent()
      const listener = fiber && onRequest(request, fiber)
      // A client that brings a tracer of its own must not be given the span.
      if (listener === undefined || fiber?.getRef(Tracer.Tracer) !== ours) return true
      listeners.set(fiber, listener)
      return false
    }
    return context.pipe(
      Context.add(Tracer.Tracer, ours),
      Context.add(TracerEnabled, true),
      Context.add(TracerDisabledWhen, needsNoSpan),
      Context.add(TracerPropagationEnabled, false)
    )
  })
