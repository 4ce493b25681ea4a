import * as Data from "effect/Data"
import { show } from "./show.ts"

/**
 * Two `ClusterPolling` layers on one runner have the same name. It is a defect when the second is built.
 */
export class DuplicateTask extends Data.TaggedError("DuplicateTask")<{
  /** The name that both have. */
  readonly task: string
}> {
  override get message(): string {
    return `Two cluster polling tasks are named ${show(this.task)}. Give each its own name: it identifies the task on every replica.`
  }
}
