// The targets. Each is a ratio of medians within one run, so it means the same on any machine.
import type { Name } from "./contenders.ts"
import { type Field, median, type Result } from "./sample.ts"

export interface Verdict {
  readonly what: string
  readonly limit: number
  /** One for each scenario that the target applies to. */
  readonly ratios: ReadonlyArray<number>
}

/** A figure that is missing gives NaN, which meets no target. */
export const isMet = ({ limit, ratios }: Verdict): boolean => ratios.every((ratio) => ratio <= limit)

const MANY = 100_000

const ASYNCHRONOUS: ReadonlyArray<readonly [name: Name, to: Name, cpu: number, heap: number]> = [
  ["PollingTask", "Effect idiom", 0.4, 0.4],
  ["PollingTask, guarded", "full idiom", 0.3, 0.4],
  ["PollingTask, named", "full idiom", 0.5, 0.5],
  ["PolledValue", "Effect idiom", 0.6, 0.6],
  ["PollingPromise", "Effect idiom", 0.7, 0.55]
]

const measured = (results: ReadonlyArray<Result>, ...names: Array<Name>): Array<Result> =>
  results.filter(({ samples }) => names.every((name) => samples.has(name)))

const against =
  (results: ReadonlyArray<Result>, name: Name, to: Name) =>
  (what: string, field: Field, limit: number): Verdict => ({
    what: `${name}: ${what}, to the ${to === "Effect idiom" ? "idiom" : to}`,
    limit,
    ratios: measured(results, name, to).map((result) => median(result, name, field) / median(result, to, field))
  })

const asynchronous = (results: ReadonlyArray<Result>): Array<Verdict> =>
  ASYNCHRONOUS.flatMap(([name, to, cpu, heap]) => {
    const target = against(results, name, to)
    return [target("CPU per run", "cpuPerRun", cpu), target("heap per task", "heapPerTask", heap)]
  })

const synchronous = (results: ReadonlyArray<Result>): Array<Verdict> => {
  const few = results.filter(({ scenario }) => scenario.tasks < MANY)
  const many = results.filter(({ scenario }) => scenario.tasks >= MANY)

  const growth = (name: Name, what: string, field: Field): Verdict => {
    const perTask = (result: Result): number =>
      median(result, name, field) / (field === "stopAll" ? result.scenario.tasks : 1)
    return {
      what: `${name}: ${what}, many tasks to few`,
      limit: 1.5,
      ratios: measured(many, name).flatMap((large) =>
        measured(few, name)
          .filter(({ scenario }) => scenario.spread === large.scenario.spread)
          .map((small) => perTask(large) / perTask(small))
      )
    }
  }

  return [
    ...(["PollingTask", "PollingGroup"] as const).flatMap((name) => {
      const toIdiom = against(results, name, "Effect idiom")
      return [
        toIdiom("CPU per run", "cpuPerRun", 0.35),
        toIdiom("heap per task", "heapPerTask", 0.4),
        toIdiom("stop one sleeper", "stopOneP50", 1),
        against(many, name, "bare fiber")("CPU per run at 100,000", "cpuPerRun", 2),
        growth(name, "heap per task", "heapPerTask")
      ]
    }),
    against(few, "PollingGroup", "Effect idiom")("stop 10,000", "stopAll", 0.25),
    growth("PollingGroup", "add", "startOne"),
    growth("PollingGroup", "close, per task", "stopAll")
  ]
}

const hold = (results: ReadonlyArray<Result>): Verdict => ({
  what: "PollingTask: longest hold, to 20 ms or a tenth of the burst",
  limit: 1,
  ratios: measured(results, "PollingTask").map(
    (result) => median(result, "PollingTask", "hold") / Math.max(20, median(result, "PollingTask", "burst") / 10)
  )
})

/** The targets that these results can speak to, under their headings. */
export const verdicts = (results: ReadonlyArray<Result>): Array<readonly [heading: string, Array<Verdict>]> => {
  const bursts = results.filter(({ scenario }) => scenario.bursts !== undefined)
  const costs = (awaits: boolean): Array<Result> =>
    results.filter(({ scenario }) => scenario.bursts === undefined && (scenario.awaits ?? false) === awaits)
  return Object.entries({
    "Targets for asynchronous tasks": [...asynchronous(costs(true)), hold(bursts)],
    "Targets for synchronous tasks": synchronous(costs(false))
  })
    .map(([heading, all]) => [heading, all.filter(({ ratios }) => ratios.length > 0)] as const)
    .filter(([, judged]) => judged.length > 0)
}
