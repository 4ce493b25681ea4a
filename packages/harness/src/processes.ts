// Starts programs as processes, signals them, and collects what they report as lines of JSON.
import { Effect, Redacted } from "effect"
import { type ChildProcess, spawn } from "node:child_process"
import { createInterface } from "node:readline"

/** Each process reports "ready" first. */
export interface Report {
  readonly what: string
  readonly at: number
}

export type From<R> = R & { readonly replica: string }

export interface ProcessOptions<R> {
  readonly url: Redacted.Redacted
  readonly onEvent?: ((event: From<R>) => void) | undefined
  /** Leaves frequent reports out of an error's account of what came last. */
  readonly isRoutine?: (event: From<R>) => boolean
  /** How many milliseconds a wait may take. The default is a minute. */
  readonly patience?: number
}

/** Closing the scope kills the processes that are left. */
export const makeProcesses = Effect.fnUntraced(function* <R extends Report>(options: ProcessOptions<R>) {
  const events: Array<From<R>> = []
  const children = new Map<string, { readonly child: ChildProcess; readonly closed: Promise<void>; stopped: boolean }>()
  let crash: Error | undefined

  const find = (replica: string) =>
    Effect.suspend(() => {
      const found = children.get(replica)
      return found ? Effect.succeed(found) : Effect.die(new Error(`There is no replica ${replica}`))
    })

  /** Signals a process that is to live on. */
  const signal = (replica: string, name: NodeJS.Signals): Effect.Effect<void> =>
    Effect.map(find(replica), ({ child }) => void child.kill(name))

  /** Signals a process, and waits until it has gone. */
  const stop = (replica: string, name: NodeJS.Signals): Effect.Effect<void> =>
    Effect.flatMap(find(replica), (found) => {
      found.stopped = true
      found.child.kill(name)
      return Effect.promise(() => found.closed)
    })
  yield* Effect.addFinalizer(() => Effect.forEach(children.keys(), (replica) => stop(replica, "SIGKILL")))

  /** Gives what `look` finds in the events, once it finds something. Dies if it takes too long, or a replica crashes. */
  const waitFor = Effect.fnUntraced(function* <A>(what: string, look: () => A | undefined | false) {
    const limit = performance.now() + (options.patience ?? 60_000)
    for (let found = look(); ; found = look()) {
      if (found !== undefined && found !== false) return found
      if (crash !== undefined) return yield* Effect.die(crash)
      if (performance.now() > limit) {
        const last = events.filter((event) => !options.isRoutine?.(event)).slice(-20)
        return yield* Effect.die(new Error(`Gave up waiting for ${what}, after ${JSON.stringify(last)}`))
      }
      yield* Effect.sleep(10)
    }
  })

  /** The first event of a kind after a time. */
  const next = (what: R["what"], after: number = Date.now()) =>
    waitFor(`a replica to report "${what}"`, () => events.find((event) => event.what === what && event.at > after))

  /** Starts `program` under a name that is new, and gives its report that it is ready. */
  const start = Effect.fnUntraced(function* (replica: string, program: string, settings: unknown) {
    const env = { ...process.env, REPLICA_DATABASE_URL: Redacted.value(options.url) }
    const child = spawn(process.execPath, [program, JSON.stringify(settings)], { env })
    let other = ""
    let ready: From<R> | undefined
    child.stderr.on("data", (chunk) => (other += chunk))
    createInterface(child.stdout).on("line", (line) => {
      if (!line.startsWith('{"what"')) return void (other += `${line}\n`)
      const event: From<R> = { ...JSON.parse(line), replica }
      if (event.what === "ready") ready = event
      events.push(event)
      options.onEvent?.(event)
    })
    const closed = new Promise<void>((resolve) =>
      child.on("close", (code) => {
        if (!started.stopped) crash ??= new Error(`Replica ${replica} ended by itself, with code ${code}:\n${other}`)
        resolve()
      })
    )
    const started = { child, closed, stopped: false }
    children.set(replica, started)
    return yield* waitFor(`${replica} to start`, () => ready)
  })

  return { events, next, signal, start, stop, waitFor }
})

export const alive = (pid: number): boolean => {
  try {
    return process.kill(pid, 0)
  } catch {
    return false
  }
}
