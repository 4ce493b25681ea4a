// What happened in a storm. All times are of one machine's wall clock.

/** What a cursor holds: how often it has been moved, and the run that moved it last. */
export interface Position {
  readonly count: number
  readonly by: string
}

/** "refused" is the fence at work, and "cut" an interruption. After those the run is still owed. */
export type Outcome = "stored" | "failed" | "refused" | "cut"

export type Report = { readonly at: number } & (
  | { readonly what: "ready" }
  | { readonly what: "log"; readonly text: string }
  | { readonly what: "begin"; readonly run: string; readonly task: string; readonly scheduledAt: number }
  | { readonly what: "read"; readonly run: string; readonly position: Position }
  | { readonly what: "end"; readonly run: string; readonly outcome: Outcome }
)

export interface Run {
  readonly id: string
  readonly replica: string
  readonly task: string
  readonly scheduledAt: number
  /** Before its cursor was read. */
  readonly beganAt: number
  read?: Position
  /** After its cursor was written. */
  endedAt?: number
  outcome?: Outcome
}

export interface Command {
  readonly verb: "runNow" | "pause" | "resume"
  readonly tasks: ReadonlyArray<string>
  /** Of the first try. */
  readonly sentAt: number
  readonly acknowledgedAt: number
}

export interface History {
  readonly runs: Map<string, Run>
  /** In order: each is sent when the one before has been acknowledged. */
  readonly commands: Array<Command>
  /** The spans in which a replica was frozen or the database away. */
  readonly stalls: Array<readonly [from: number, to: number]>
  /** The spans whose writes a failover has lost, or may have. */
  readonly losses?: Array<readonly [from: number, to: number]>
}

export const record = ({ runs }: History, event: Report & { readonly replica: string }): void => {
  if (event.what === "begin") {
    const { at, replica, run, scheduledAt, task } = event
    runs.set(run, { id: run, replica, task, scheduledAt, beganAt: at })
  } else if (event.what === "read") {
    runs.get(event.run).read = event.position
  } else if (event.what === "end") {
    Object.assign(runs.get(event.run), { endedAt: event.at, outcome: event.outcome })
  }
}
