// The gauges that the alerting rules read. They exist while a name is listed, and are read from its listings at a scrape.
import * as Context from "effect/Context"
import { constVoid } from "effect/Function"
import * as Metric from "effect/Metric"
import { shared } from "../runtime/shared.ts"
import { NAME, seriesKey } from "./metrics.ts"
import { type Vitals, NOTHING_WRONG } from "./vitals.ts"

/** What the gauges need of a listing. */
export interface Observed {
  readonly name: string
  entry(): { readonly healthy: boolean; readonly stuck?: true; readonly unhealthy?: number }
  vitals?(): Vitals
  /** Asked as it leaves the list: whether its schedule has come to a good end, so that nobody should miss it. */
  finished?(): boolean
}

const GAUGES = [
  ["up", "polling_up", "1 while this process polls for the name, 0 on a replica that has none of its tasks."],
  ["unhealthy", "polling_unhealthy", "Tasks that the health report calls unhealthy."],
  ["stuck", "polling_stuck", "1 if a run has outlasted its timeout, or a fault has ended a task."],
  ["overdue", "polling_overdue_seconds", "How long a run has been due without beginning."],
  ["failing", "polling_failing_seconds", "How long a task has been failing without a success."],
  ["unbounded", "polling_unbounded_run_seconds", "How long a run without a timeout has been going."],
  ["missed", "polling_missed_stretch_seconds", "The longest stretch of a cron's schedule missed in the last day."]
] as const

type Reading = Record<(typeof GAUGES)[number][0], number>

const read = (listings: Iterable<Observed>): Reading => {
  const all: Reading = { up: 0, unhealthy: 0, stuck: 0, overdue: 0, failing: 0, unbounded: 0, missed: 0 }
  for (const listing of listings) {
    try {
      const { healthy, stuck, unhealthy = 0 } = listing.entry()
      const vitals = listing.vitals?.() ?? NOTHING_WRONG
      if (!vitals.isStandby) all.up = 1
      if (stuck) all.stuck = 1
      if (!healthy) all.unhealthy += Math.max(1, unhealthy)
      for (const time of ["overdue", "failing", "unbounded", "missed"] as const) {
        all[time] = Math.max(all[time], Math.floor(vitals[time] / 1000))
      }
    } catch {
      // Its Clock has thrown. That must not cost the scrape every other metric of the process.
      all.up = 1
      all.unhealthy++
    }
  }
  return all
}

const FINISHED = ["finished", "polling_finished", "1 once the schedule has come to its end."] as const

type Gauge = (typeof GAUGES)[number] | typeof FINISHED

/** Gives the `Metric` of each gauge of a name. */
const metricsOf = (name: string): ((gauge: Gauge) => Metric.Gauge<number>) => {
  const inSeconds = { [NAME]: name, unit: "s" }
  const inTasks = { [NAME]: name, unit: "{task}" }
  return ([, id, description]) =>
    Metric.gauge(id, { description, attributes: id.endsWith("_seconds") ? inSeconds : inTasks })
}

const register = (context: Context.Context<never>, metric: Metric.Gauge<number>, get: () => { value: number }): void =>
  void Metric.registerUnsafe(metric, context, { get, update: constVoid, modify: constVoid })

const notFinished = (): { value: number } => ({ value: 0 })

/** Removes the gauges of a name. It holds less than their own registrations would, and none of the task's services. */
const registrationOf = (context: Context.Context<never>, name: string): Metric.Registration => {
  const registry = Context.get(context, Metric.MetricRegistry)
  const attributes = Context.get(context, Metric.CurrentMetricAttributes)
  const remove = (): void => {
    const place = Context.add(Context.make(Metric.MetricRegistry, registry), Metric.CurrentMetricAttributes, attributes)
    for (const metric of [...GAUGES, FINISHED].map(metricsOf(name))) Metric.removeUnsafe(metric, place)
  }
  return { remove }
}

/** The listings that share their series. */
interface Watch {
  readonly listings: Set<Observed>
  readonly registrations: ReadonlyArray<Metric.Registration>
}

/** A scrape asks the gauges in their order and in one go, so the first takes the reading for all. */
const readerOf = (listings: Iterable<Observed>): ((field: keyof Reading) => { value: number }) => {
  let reading: Reading | undefined
  return (field) => {
    if (field === GAUGES[0][0]) reading = read(listings)
    const value = (reading ?? read(listings))[field]
    if (field === GAUGES.at(-1)?.[0]) reading = undefined
    return { value }
  }
}

const watch = (context: Context.Context<never>, name: string): Watch => {
  const listings = new Set<Observed>()
  const [metricOf, reader] = [metricsOf(name), readerOf(listings)]
  for (const gauge of GAUGES) register(context, metricOf(gauge), reader.bind(undefined, gauge[0]))
  register(context, metricOf(FINISHED), notFinished)
  return { listings, registrations: [registrationOf(context, name)] }
}

const watchesOf = (context: Context.Context<never>): Map<string, Watch> => {
  const all = shared("gauges 2", () => new WeakMap<Metric.MetricRegistry, Map<string, Watch>>())
  const registry = Context.get(context, Metric.MetricRegistry)
  let watches = all.get(registry)
  if (watches === undefined) all.set(registry, (watches = new Map()))
  return watches
}

export const observe = (context: Context.Context<never>, listing: Observed): void => {
  const [watches, key] = [watchesOf(context), seriesKey(context, listing.name)]
  let found = watches.get(key)
  if (found === undefined) watches.set(key, (found = watch(context, listing.name)))
  found.listings.add(listing)
}

/** The series go with the last listing of the name. Only `polling_finished` may stay, to say why they went. */
export const stopObserving = (context: Context.Context<never>, listing: Observed): void => {
  const [watches, key] = [watchesOf(context), seriesKey(context, listing.name)]
  const found = watches.get(key)
  if (found === undefined || !found.listings.delete(listing) || found.listings.size > 0) return
  watches.delete(key)
  for (const registration of found.registrations) registration.remove()
  if (listing.finished?.()) register(context, metricsOf(listing.name)(FINISHED), () => ({ value: 1 }))
}
