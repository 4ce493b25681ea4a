/**
 * `A`, in a result from which it must not be inferred. Where an option is left out, TypeScript would otherwise take its
 * services from the caller, and `Effect.all` accepts any. Unlike `NoInfer`, this leaves no trace in the type.
 */
export type FromOptions<A> = [A][A extends unknown ? 0 : never]
