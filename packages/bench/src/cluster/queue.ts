// graphile-worker in one process, with its batching on. At each SIGHUP it works off a queue of empty jobs.
import { Logger, makeWorkerUtils, run } from "graphile-worker"

export interface Settings {
  readonly jobs: number
}

export interface Report {
  readonly what: "ready" | "drained"
  readonly at: number
  /** From the first job's start until the database has the last one's end. Filling the queue is not counted. */
  readonly millis: number
}

const { jobs }: Settings = JSON.parse(process.argv[2] ?? "")
const connectionString = process.env["REPLICA_DATABASE_URL"] ?? ""
// It would log a line for each job.
const logger = new Logger(() => () => {})

// Tuned for empty jobs: local queues of 500 and 2,000 are slower.
const worker = { concurrentJobs: 10, localQueue: { size: 5000 }, completeJobBatchDelay: 50, failJobBatchDelay: 50 }

const print = (what: Report["what"], millis: number): void =>
  console.log(JSON.stringify({ what, at: Date.now(), millis }))

const utils = await makeWorkerUtils({ connectionString, logger })
await utils.migrate()
const query = (text: string) => utils.withPgClient((client) => client.query(text))

const drain = async (): Promise<void> => {
  await utils.addJobs(Array.from({ length: jobs }, () => ({ identifier: "empty", payload: {} })))
  await query("VACUUM ANALYZE")

  let [beganAt, done] = [0, 0]
  const empty = (): void => void (done++ === 0 && (beganAt = performance.now()))
  const runner = await run({ connectionString, logger, noHandleSignals: true, taskList: { empty }, preset: { worker } })
  const drained = async (): Promise<boolean> =>
    done >= jobs && (await query("SELECT 1 FROM graphile_worker._private_jobs LIMIT 1")).rowCount === 0
  while (!(await drained())) await new Promise((resolve) => setTimeout(resolve, 5))
  const millis = performance.now() - beganAt
  await runner.stop()
  print("drained", millis)
}

process.on("SIGHUP", () => void drain())
process.stdin.on("end", () => process.exit(1)).resume()
print("ready", 0)
