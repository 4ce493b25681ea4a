// One address for every task: its name, and a key where it has keys. The registry answers for this process, and a
// `Directory` for tasks that may run anywhere.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { SqlError } from "effect/sql/SqlError"
import { InvalidOption, UnknownTask } from "../../PollingError.ts"
import { isTime } from "../options/require.ts"
import { show } from "../options/show.ts"
import { shared } from "../runtime/shared.ts"
import { KEY, keyText, timeText } from "./logs.ts"
import { NAME } from "./metrics.ts"
import { type Command, compareKeys, CurrentRegistry, type Details, type KeyQuery } from "./registry.ts"
import type { Listing, Operable, Registry } from "./registry.ts"
import { hasEnded, hasKeys } from "./displayState.ts"
import { mergeDetails } from "./merge.ts"

/** The tasks of a service, on whichever replica they run. Each method gives nothing, or false, for what it lacks. */
export interface Directory {
  /** One for each name. */
  readonly names: Effect.Effect<ReadonlyArray<Details>, SqlError>
  details(name: string, key: unknown): Effect.Effect<Details | undefined, SqlError>
  /** In any order that is the same from page to page. For a name without keys it is empty. */
  keys(name: string, query: KeyQuery): Effect.Effect<ReadonlyArray<Details> | undefined, SqlError>
  obey(name: string, command: Command, key: unknown): Effect.Effect<boolean, SqlError>
  awaitIdle(name: string, key: unknown): Effect.Effect<boolean, SqlError>
  forget(name: string, key: unknown): Effect.Effect<"forgotten" | "in use" | undefined, SqlError>
}

const directories = shared("directories 2", () => new WeakMap<Registry, Set<Directory>>())

/** Has the current registry ask `directory` too, until the scope closes. */
export const addDirectory = (directory: Directory): Effect.Effect<void, never, Scope.Scope> =>
  CurrentRegistry.use((registry) => {
    const all = directories.get(registry) ?? new Set()
    directories.set(registry, all)
    const added = Effect.sync(() => void all.add(directory))
    return Effect.acquireRelease(added, () => Effect.sync(() => all.delete(directory)))
  })

export type AddressError = UnknownTask | SqlError

export const unknown = (task: string, key: unknown): Effect.Effect<never, UnknownTask> =>
  Effect.fail(
    new UnknownTask({ service: "", task, key: key === undefined || typeof key === "number" ? key : keyText(key) })
  )

/** Newest first. */
export const listingsOf = (registry: Registry, name: string): Array<Listing> =>
  Array.from(registry)
    .filter((listing) => listing.name === name)
    .toReversed()

/** The first answer of a directory. */
export const ask = Effect.fnUntraced(function* <A>(
  registry: Registry,
  question: (directory: Directory) => Effect.Effect<A | undefined | false, SqlError>
) {
  for (const directory of Array.from(directories.get(registry) ?? [])) {
    const answer = yield* question(directory)
    if (answer !== undefined && answer !== false) return answer
  }
  return undefined
})

/** For a listing with no `operable`, such as one that an earlier release has made in the same process. */
const detailsFromEntry = (listing: Listing): Details => {
  const entry = listing.entry()
  return { ...entry, schedule: "unknown", paused: entry.state === "paused", recent: [] }
}

/** Adds a problem that only this process knows of, such as a lost lease, to the details from the database. */
const withLocalProblem = (details: Details, listings: ReadonlyArray<Listing>): Details => {
  const own = details.healthy ? listings.map((listing) => listing.entry()).find((entry) => !entry.healthy) : undefined
  const trouble = own && { healthy: false, problem: own.problem ?? "", ...(own.stuck && { stuck: own.stuck }) }
  return withKeysFailure({ ...details, ...trouble }, listings)
}

const withKeysFailure = (details: Details, listings: ReadonlyArray<Listing>): Details => {
  const failure = listings.map((listing) => listing.keysFailure?.()).find((each) => each !== undefined)
  if (failure === undefined) return details
  const failingSince = Math.min(failure.since, details.failingSince ?? Infinity)
  return { ...details, failingSince, keysError: failure.error }
}

/** The merged details of this process's tasks for a name or key. */
const localDetails = (listings: ReadonlyArray<Listing>, key: unknown): Details | undefined => {
  const details = mergeDetails(listings.map(({ operable }) => operable?.details(key)))
  return details && key === undefined ? withKeysFailure(details, listings) : details
}

export const inspect = (name: string, key: unknown): Effect.Effect<Details, AddressError> =>
  Effect.gen(function* () {
    const registry = yield* CurrentRegistry
    const listings = listingsOf(registry, name)
    const local = localDetails(listings, key)
    if (local !== undefined) return local
    const stored = yield* ask(registry, (directory) => directory.details(name, key))
    if (key !== undefined) return stored ?? (yield* unknown(name, key))
    return (
      (stored && withLocalProblem(stored, listings)) ??
      mergeDetails(listings.map(detailsFromEntry)) ??
      (yield* unknown(name, key))
    )
  })

export interface Names {
  readonly tasks: Array<Details>
  readonly failed: SqlError | undefined
}

/** Like `names`, but wraps each directory's query in `limit`, which may add a timeout. */
export const namesReadWith = (limit: (read: Directory["names"]) => Directory["names"]): Effect.Effect<Names> =>
  Effect.gen(function* () {
    const registry = yield* CurrentRegistry
    const stored = new Map<string, Details>()
    let failed: SqlError | undefined
    for (const directory of Array.from(directories.get(registry) ?? [])) {
      const result = yield* Effect.result(limit(directory.names))
      if (result._tag === "Failure") failed = result.failure
      else for (const details of result.success) stored.set(details.name, details)
    }
    const byName = new Map<string, Array<Listing>>(Array.from(stored.keys(), (name) => [name, []]))
    for (const listing of Array.from(registry).toReversed()) {
      if (byName.get(listing.name)?.push(listing) === undefined) byName.set(listing.name, [listing])
    }
    const tasks = Array.from(byName).flatMap(([name, listings]) => {
      const rows = stored.get(name)
      const known = mergeDetails([localDetails(listings, undefined), rows && withLocalProblem(rows, listings)])
      return known ?? mergeDetails(listings.map(detailsFromEntry)) ?? []
    })
    return { tasks: tasks.toSorted((a, b) => compareKeys(a.name, b.name)), failed }
  })

/** Every name, in order. If a directory cannot be read, `failed` says why, and what is known here stands in. */
export const names: Effect.Effect<Names> = namesReadWith((read) => read)

/** One page from the keys of several groups with one name. A key that they share is one row. */
const keysOfAll = (groups: ReadonlyArray<Operable>, query: KeyQuery): Array<Details> => {
  const { limit, skip = 0 } = query
  const byKey = new Map<string | number, Array<Details>>()
  for (const details of groups.flatMap((group) => group.keys?.({ ...query, skip: 0, limit: skip + limit }) ?? [])) {
    const { key = "" } = details
    if (byKey.get(key)?.push(details) === undefined) byKey.set(key, [details])
  }
  const page = Array.from(byKey)
    .toSorted(([a], [b]) => compareKeys(a, b))
    .slice(skip, skip + limit)
  return page.flatMap(([, same]) => mergeDetails(same) ?? [])
}

/** A page of the keys of `name`. It is empty for a task that has none. */
export const keys = (name: string, query: KeyQuery): Effect.Effect<ReadonlyArray<Details>, AddressError> =>
  Effect.gen(function* () {
    const registry = yield* CurrentRegistry
    const listings = listingsOf(registry, name)
    const groups = listings.flatMap(({ operable }) => (operable?.keys === undefined ? [] : [operable]))
    if (groups.length > 0) return groups.length === 1 ? (groups[0]?.keys?.(query) ?? []) : keysOfAll(groups, query)
    if (listings.some(({ operable }) => operable !== undefined)) return []
    const stored = yield* ask(registry, (directory) => directory.keys(name, query))
    return stored ?? (listings.length > 0 ? [] : yield* unknown(name, undefined))
  })

const PAGE = 1000
const MOST_PAGES = 5

/** For a walk through all the keys of `name`. A group looks at every key to pick a page, so a large one gives larger pages. */
export const pageSizeOf = (name: string): Effect.Effect<number> =>
  CurrentRegistry.useSync((registry) => {
    const groups = listingsOf(registry, name).filter(({ operable }) => operable?.keys !== undefined)
    const size = groups.reduce((sum, group) => sum + (group.entry().size ?? 0), 0)
    return Math.max(PAGE, Math.ceil(size / MOST_PAGES))
  })

export interface Overview {
  readonly details: Details
  readonly keys: ReadonlyArray<Details>
}

/** A group that can give its details and a page of its keys in a single pass. */
export interface WithOverview extends Operable {
  overview?(query: KeyQuery): Overview
}

/** How many keys pass the filter, if the name's counts say so. They do not for a search, or for several flags. */
const countOf = (details: Details, { failing, paused, search, unhealthy }: KeyQuery): number | undefined => {
  const counts = [unhealthy && details.unhealthy, failing && details.failing, paused && details.pausedKeys]
  const chosen = counts.filter((count) => typeof count === "number")
  return search || chosen.length > 1 ? undefined : (chosen[0] ?? details.size)
}

/** `inspect` and `keys` of a name together, and whether more keys follow. It avoids an extra row where the counts suffice. */
export const overview = (name: string, query: KeyQuery): Effect.Effect<Overview & { more: boolean }, AddressError> =>
  Effect.gen(function* () {
    const listings = listingsOf(yield* CurrentRegistry, name)
    const { limit, skip = 0 } = query
    const oneMore = { ...query, limit: limit + 1 }
    const paged = ({ details, keys }: Overview) => ({ details, keys: keys.slice(0, limit), more: keys.length > limit })
    const only: WithOverview | undefined = listings.length === 1 ? listings[0]?.operable : undefined
    if (only?.overview !== undefined) return paged(only.overview(oneMore))
    const details = yield* inspect(name, undefined)
    if (!hasKeys(details)) return paged({ details, keys: [] })
    const count = listings.some(({ operable }) => operable !== undefined) ? undefined : countOf(details, query)
    if (count === undefined) return paged({ details, keys: yield* keys(name, oneMore) })
    return { details, keys: yield* keys(name, query), more: skip + limit < count }
  })

const LOG_PHRASES: Record<Command["_tag"], string> = {
  runNow: "was asked to run now",
  pause: "was paused",
  resume: "was resumed",
  runFor: "was asked to run for"
}

export const howToRestart = (key: unknown): string =>
  key === undefined ? "Mend the fault, and restart it." : "Mend the fault, and add the key again or edit its row."

const addressInWords = (name: string, key: unknown): string =>
  `${show(name)}${key === undefined ? "" : ` with the key ${show(key)}`}`

const annotationsOf = (name: string, key: unknown): Record<string, unknown> =>
  key === undefined ? { [NAME]: name } : { [NAME]: name, [KEY]: keyText(key) }

/** Gives `command` to everything of that name, and logs it. */
export const obey = (name: string, command: Command, key: unknown): Effect.Effect<void, AddressError> =>
  Effect.gen(function* () {
    if (command._tag === "runFor" && !isTime(command.scheduledAt)) {
      const expected = "milliseconds since the epoch, such as a run's scheduledAt"
      return yield* Effect.die(new InvalidOption({ option: "scheduledAt", value: command.scheduledAt, expected }))
    }
    const registry = yield* CurrentRegistry
    const listings = listingsOf(registry, name)
    const local = listings.flatMap(({ operable }) => operable?.details(key) ?? [])
    const obeyed = listings.map(({ operable }) => operable?.obey(command, key) === true)
    if (!obeyed.includes(true) && !(yield* ask(registry, (directory) => directory.obey(name, command, key)))) {
      return yield* unknown(name, key)
    }
    const time = command._tag === "runFor" ? ` ${timeText(command.scheduledAt)}` : ""
    const done = `Polling task ${addressInWords(name, key)} ${LOG_PHRASES[command._tag]}${time}`
    const hasNoEffect = local.length > 0 && local.every(hasEnded)
    const line = hasNoEffect
      ? Effect.logWarning(`${done}, but a fault has ended it, so it will not run. ${howToRestart(key)}`)
      : Effect.logInfo(done)
    yield* Effect.annotateLogs(line, annotationsOf(name, key))
  })

/** Removes what a directory has stored at the address, and logs it. */
export const forget = (name: string, key: unknown): Effect.Effect<void, AddressError | InvalidOption> =>
  Effect.gen(function* () {
    const registry = yield* CurrentRegistry
    const listings = listingsOf(registry, name)
    const refuse = (expected: string): InvalidOption =>
      new InvalidOption({ option: `${key === undefined ? "name" : "key"} to forget`, value: key ?? name, expected })
    const retire = key === undefined ? "deploy without its layer" : "take it out of the list of keys"
    const inUse = refuse(`one that no live replica has: first ${retire}`)
    if (localDetails(listings, key) !== undefined) {
      return yield* refuse("one that layerSql has stored: this one is in memory, and goes when you stop or remove it")
    }
    // The tables learn of a layer only when it has its first list of keys.
    if (key === undefined && listings.length > 0) return yield* inUse
    const outcome = yield* ask(registry, (directory) => directory.forget(name, key))
    if (outcome !== "forgotten") return yield* outcome === undefined ? unknown(name, key) : inUse
    const line = Effect.logInfo(`Polling task ${addressInWords(name, key)} was forgotten`)
    yield* Effect.annotateLogs(line, annotationsOf(name, key))
  })
