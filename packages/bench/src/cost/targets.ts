// The targets. Each is a ratio of medians within one run, so it means the same on any machine.
import { judge, type Outcome, type Spread, spreadOf } from "../verdict.ts"
import { type Field, GROWTH, median, type Name, type Result, scriptOf, valuesOf } from "./sample.ts"

export interface Ratio extends Spread {
  /** The measurements that it is made of. */
  readonly sources: ReadonlyArray<readonly [Result, Name]>
}

export interface Verdict {
  readonly what: string
  readonly limit: number
  /** One for each scenario that the target applies to. */
  readonly ratios: ReadonlyArray<Ratio>
}

export const outcomeOf = ({ limit, ratios }: Verdict): Outcome => judge(limit, ratios)

/** Works `formula` out from the medians, and from each round's figures. */
const ratio = (formula: (figure: (result: Result, name: Name, field: Field) => number) => number): Ratio => {
  const sources: Array<readonly [Result, Name]> = []
  const middle = formula((result, name, field) => {
    sources.push([result, name])
    return median(result, name, field)
  })
  const length = Math.max(1, ...sources.map(([result, name]) => result.samples.get(name)?.length ?? 0))
  const rounds = Array.from({ length }, (_, round) => formula((...source) => valuesOf(...source)[round] ?? NaN))
  return { ...spreadOf(middle, rounds), sources }
}

const MANY = 100_000

/** In kB, as `--release 0.3.0 --scenario bundle` measures it. */
const RELEASED_BUNDLE = 133.1

const ASYNCHRONOUS: ReadonlyArray<readonly [name: Name, to: Name, cpu: number, heap: number]> = [
  ["PollingTask", "Effect idiom", 0.4, 0.43],
  ["PollingTask, guarded", "full idiom", 0.3, 0.4],
  ["PollingTask, named", "full idiom", 0.5, 0.5],
  ["PolledValue", "Effect idiom", 0.6, 0.6],
  ["PollingPromise", "Effect idiom", 0.7, 0.55]
]

const CALLED: Partial<Record<Name, string>> = {
  "Effect idiom": "the idiom",
  "full idiom": "the full idiom",
  "bare fiber": "the bare fiber",
  "PollingTask, guarded": "the same without a name"
}

const measured = (results: ReadonlyArray<Result>, ...names: Array<Name>): Array<Result> =>
  results.filter(({ samples }) => names.every((name) => samples.has(name)))

const against =
  (results: ReadonlyArray<Result>, name: Name, to: Name) =>
  (what: string, field: Field, limit: number): Verdict => ({
    what: `${name}: ${what}, to ${CALLED[to] ?? to}`,
    limit,
    ratios: measured(results, name, to).map((result) =>
      ratio((figure) => figure(result, name, field) / figure(result, to, field))
    )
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
    const count = (result: Result): number => (field === "stopAll" ? result.scenario.tasks : 1)
    const grown = (large: Result, small: Result): Ratio =>
      ratio((figure) => figure(large, name, field) / count(large) / (figure(small, name, field) / count(small)))
    return {
      what: `${name}: ${what}, many tasks to few`,
      limit: 1.5,
      ratios: measured(many, name).flatMap((large) =>
        measured(few, name)
          .filter(({ scenario }) => scenario.spread === large.scenario.spread)
          .map((small) => grown(large, small))
      )
    }
  }

  return [
    ...(["PollingTask", "PollingGroup"] as const).flatMap((name) => {
      const toIdiom = against(results, name, "Effect idiom")
      return [
        toIdiom("CPU per run", "cpuPerRun", 0.35),
        toIdiom("heap per task", "heapPerTask", name === "PollingTask" ? 0.43 : 0.4),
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
  ratios: measured(results, "PollingTask").map((result) =>
    ratio((figure) => figure(result, "PollingTask", "hold") / Math.max(20, figure(result, "PollingTask", "burst") / 10))
  )
})

const calls = (results: ReadonlyArray<Result>): Array<Verdict> => [
  against(results, "Cadence.cron", "croner")("CPU to start one", "startCpu", 0.25),
  {
    what: "Cadence.cron: heap per task, to 3,000 bytes",
    limit: 1,
    ratios: measured(results, "Cadence.cron").map((result) =>
      ratio((figure) => figure(result, "Cadence.cron", "heapPerTask") / 3000)
    )
  },
  against(results, "reconcileBy", "reconcile")("CPU per call", "reconcileCpu", 2),
  {
    what: "PollingAdmin: CPU of the costliest request, to a report",
    limit: 2,
    ratios: measured(results, "PollingAdmin").map((result) =>
      ratio((figure) => figure(result, "PollingAdmin", "pageCpu") / figure(result, "PollingAdmin", "reportCpu"))
    )
  }
]

const sizes = (results: ReadonlyArray<Result>): Array<Verdict> => [
  {
    what: "A name of its own: heap per task, to 8,000 bytes or to a shared name and the series",
    limit: 1,
    ratios: measured(results, "a name of its own", "a shared name", "its series alone").map((result) =>
      ratio((figure) => {
        const heap = (name: Name): number => figure(result, name, "heapPerTask")
        return heap("a name of its own") / Math.max(8000, heap("a shared name") + heap("its series alone"))
      })
    )
  },
  {
    what: "PollingTask: minified bundle, to that of 0.3.0",
    limit: 1,
    ratios: measured(results, "PollingTask")
      .filter(({ scenario }) => scenario.measures === "bundle")
      .map((result) => ratio((figure) => figure(result, "PollingTask", "minified") / RELEASED_BUNDLE))
  }
]

export const MOST_GROWTH = 1.5 * GROWTH

export const scalingOf = (result: Result, name: Name): Verdict => ({
  what: `${name}, at ${GROWTH} N to N`,
  limit: MOST_GROWTH,
  ratios: [ratio((figure) => figure(result, name, "largeCpu") / figure(result, name, "smallCpu"))]
})

/** These stand in the scenario's own table. */
export const SCALING = "Targets for scaling"

/** The targets that these results can speak to, under their headings. `about` keeps those whose words include it. */
export const verdicts = (
  results: ReadonlyArray<Result>,
  about: string = ""
): Array<readonly [heading: string, Array<Verdict>]> => {
  const bursts = results.filter(({ scenario }) => scriptOf(scenario) === "burst")
  const costs = (awaits: boolean): Array<Result> =>
    results.filter(({ scenario }) => scriptOf(scenario) === "measure" && (scenario.awaits ?? false) === awaits)
  const named = (to: Name, limit: number): Verdict =>
    against(costs(true), "PollingTask, named", to)("CPU per run", "cpuPerRun", limit)
  const scaling = results
    .filter(({ scenario }) => scenario.measures === "scaling")
    .flatMap((result) => Array.from(result.samples.keys(), (name) => scalingOf(result, name)))
  const isAsked = ({ ratios, what }: Verdict): boolean =>
    ratios.length > 0 && what.toLowerCase().includes(about.toLowerCase())
  return Object.entries({
    "Targets for asynchronous tasks": [
      ...asynchronous(costs(true)),
      named("PollingTask, guarded", 1.5),
      named("toad-scheduler", 4),
      hold(bursts)
    ],
    "Targets for synchronous tasks": synchronous(costs(false)),
    "Targets for crons, rows and the page": calls(results),
    "Targets for names and the bundle": sizes(results),
    [SCALING]: scaling
  })
    .map(([heading, all]) => [heading, all.filter(isAsked)] as const)
    .filter(([, judged]) => judged.length > 0)
}
