// Every public operation whose work can grow, by a name that begins with what grows.
//
// Where an operation is about one thing among N, its job is mostly to do it for each of the N. So a call that goes through
// all the others shows as a hundredfold cost.
import { cluster } from "./cluster.ts"
import { failures, keys, rows } from "./groups.ts"
import type { Operation } from "./operation.ts"
import { names, reruns, tasks, waiters } from "./tasks.ts"

export type OperationName = `${string}: ${string}`

export const operations: ReadonlyMap<string, Operation> = new Map(
  Object.entries({ tasks, names, keys, rows, reruns, failures, waiters, ...cluster }).flatMap(([grows, byAction]) =>
    Object.entries(byAction).map(([action, operation]) => [`${grows}: ${action}`, operation] as const)
  )
)

// The cast is safe: the names are put together above.
export const operationNames = Array.from(operations.keys()) as ReadonlyArray<OperationName>
