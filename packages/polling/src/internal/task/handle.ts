// A public handle is the `Task` itself, under a type that hides its state and remembers `A` and `E`.
import type { PollingTask } from "../../PollingTask.ts"
import type { Task } from "./state.ts"

export const toHandle = <A, E>(task: Task): PollingTask<A, E> => task as unknown as PollingTask<A, E>

export const fromHandle = <A, E>(handle: PollingTask<A, E>): Task => handle as unknown as Task
