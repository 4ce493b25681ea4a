// What an operator sees of a job on the user's own `Sharding`: the tasks that this replica runs at present.
import { InvalidOption } from "../../PollingError.ts"
import { OperatedKeys } from "../group/operate.ts"
import { detailsOf } from "../task/listing.ts"
import type { Task } from "../task/state.ts"
import type { KeysHistory } from "../telemetry/history.ts"
import { type Command, type Entry, type Operable, toDetails } from "../telemetry/registry.ts"

interface JobView {
  readonly name: string
  readonly words: string
  /** Nothing for a layer without keys. */
  readonly history: KeysHistory | undefined
  entry(): Entry
  tasks(): ReadonlyArray<Task>
}

/** A command would reach this replica alone, and be lost at the next move. */
const obey = ({ _tag }: Command): never => {
  const expected = "ClusterPolling.layerSql in place of your own Sharding, which has nowhere to store a command"
  throw new InvalidOption({ option: "command for a cluster task", value: _tag, expected })
}

export const watchOnly = ({ entry, history, name, tasks, words }: JobView): Operable => {
  if (history !== undefined) {
    const taskOf = (key: unknown): Task | undefined => tasks().find((task) => task.key === key)
    const keys = new OperatedKeys({ name, history, badRows: undefined, entry, tasks, taskOf })
    return { details: (key) => keys.details(key), keys: (query) => keys.keys(query), obey }
  }
  const details = () => {
    const [task] = tasks()
    const own = task === undefined ? { schedule: words, paused: false, recent: [] } : detailsOf(task)
    return toDetails({ ...own, ...entry(), size: undefined })
  }
  return { details: (key) => (key === undefined ? details() : undefined), obey }
}
