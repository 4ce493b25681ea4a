import { fileURLToPath } from "node:url"
import { type ResourceLimits, setEnvironmentData, Worker } from "node:worker_threads"
import { InvalidOption } from "../../PollingError.ts"
import { show } from "../options/show.ts"
import { PROTOCOL_KEY, type WorkerInit } from "./protocol.ts"

/** `PollingThread.WorkerOptions` describes the fields. */
export interface WorkerOptions {
  readonly name?: string | undefined
  readonly data?: unknown
  readonly execArgv?: ReadonlyArray<string> | undefined
  readonly resourceLimits?: ResourceLimits | undefined
}

/** Takes what `import.meta.resolve` gives too, which `Worker` refuses. Throws on what is neither a URL nor a path. */
export const readWorkerFile = (file: unknown): URL | string => {
  if (file instanceof URL) return file
  if (typeof file === "string") return file.startsWith("file:") && URL.canParse(file) ? new URL(file) : file
  const expected = 'a URL, such as new URL("./worker.js", import.meta.url)'
  throw new InvalidOption({ option: "worker file", value: file, expected })
}

/** The file as errors name it. A `data:` URL is a whole program, so it is cut short. */
export const fileNameOf = (file: URL | string): string => {
  if (typeof file === "string") return file
  try {
    return fileURLToPath(file)
  } catch {
    return show(file.href).replace(/^"|"$/g, "")
  }
}

/** Throws on a file that Node will not start, and on `data` that cannot be cloned. */
export const spawn = (file: URL | string, options: WorkerOptions, init: WorkerInit): Worker => {
  const { data, execArgv, name, resourceLimits } = options
  // The constructor clones the environment data before it returns, so no other worker gets this `init`.
  setEnvironmentData(PROTOCOL_KEY, init)
  try {
    return new Worker(file, { workerData: data, name, resourceLimits, execArgv: execArgv && [...execArgv] })
  } finally {
    setEnvironmentData(PROTOCOL_KEY, undefined)
  }
}
