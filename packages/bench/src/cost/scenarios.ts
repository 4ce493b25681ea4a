// What the default run measures. Beyond the main scenario, only the contenders that a target names take part.
import { contenders, isName } from "./contenders.ts"
import type { Figures, Name, Scenario } from "./sample.ts"
import { operationNames } from "./scaling/operations.ts"
import { MOST_GROWTH } from "./targets.ts"

export interface Plan {
  readonly scenario: Scenario
  readonly names: ReadonlyArray<Name>
  /** How many processes are measured side by side. The default is one. */
  readonly atOnce?: number
  /** Whether these figures make further rounds needless. By default none do. */
  readonly settles?: (figures: Figures) => boolean
}

/** For a size, which is the same in every round. */
const atFirstRound = (): boolean => true

const synchronous: ReadonlyArray<Name> = ["Effect idiom", "PollingTask", "PollingGroup"]
const few: Scenario = { tasks: 10_000, interval: 200, spread: false, warmUp: 1200, window: 1200 }
const noRuns = { interval: 0, spread: false, warmUp: 0, window: 0 }

export const plans = {
  main: {
    scenario: { tasks: 10_000, interval: 500, awaits: true, spread: false, warmUp: 1750, window: 2500 },
    // Its targets are on CPU time and heap alone, and no contender keeps half of a core busy.
    atOnce: 2,
    names: Object.keys(contenders).filter(isName)
  },
  sync: { scenario: few, names: synchronous },
  spread: { scenario: { ...few, spread: true }, names: synchronous },
  // As many runs a second as with few. Starting these takes about an interval, so they are spread in any case.
  // The window is long because over a short one the bare fiber's figure varies by half from process to process.
  many: {
    scenario: { tasks: 100_000, interval: 2000, spread: false, warmUp: 3000, window: 10_000 },
    names: ["bare fiber", ...synchronous]
  },
  burst: {
    scenario: { tasks: 100_000, interval: 500, awaits: true, spread: false, warmUp: 0, window: 0, bursts: 3 },
    names: ["toad-scheduler", "PollingTask"]
  },
  crons: { scenario: { ...noRuns, tasks: 5000, measures: "crons" }, names: ["croner", "Cadence.cron"] },
  rows: { scenario: { ...noRuns, tasks: 100_000, measures: "reconcile" }, names: ["reconcile", "reconcileBy"] },
  page: { scenario: { ...noRuns, tasks: 100_000, measures: "page" }, names: ["PollingAdmin"] },
  names: {
    scenario: { ...noRuns, tasks: 3000, measures: "names" },
    atOnce: 2,
    settles: atFirstRound,
    names: ["a shared name", "a name of its own", "its series alone"]
  },
  bundle: {
    scenario: { ...noRuns, tasks: 1, measures: "bundle" },
    atOnce: 2,
    settles: atFirstRound,
    names: ["Effect idiom", "PollingTask", "PollingPromise", "the whole root import"]
  },
  // Each operation has a size of its own.
  scaling: {
    scenario: { ...noRuns, tasks: 0, measures: "scaling" },
    atOnce: 2,
    // A target is missed only if every round misses it, so one round that meets it is enough.
    settles: ({ largeCpu = NaN, smallCpu = NaN }) => largeCpu <= MOST_GROWTH * smallCpu,
    names: operationNames
  }
} satisfies Record<string, Plan>
