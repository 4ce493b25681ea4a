// One case is a law, a host and a seed. A case that fails is made as small as it can be, and then put into words.
import { accounted } from "./accounted.ts"
import { cluster, sharding } from "./clusterHosts.ts"
import { anotherSchedule, sameSchedule } from "./handOver.ts"
import type { Breach } from "./law.ts"
import { group, lastRunAt, promise, task, value } from "./memoryHosts.ts"
import { compact, generate, type Program } from "./program.ts"
import { showTrace } from "./trace.ts"
import { unfinished } from "./unfinished.ts"

export const HOSTS = { task, value, promise, group, lastRunAt, cluster, sharding }
export const LAWS = { same: sameSchedule, another: anotherSchedule, unfinished, accounted }

export interface Case {
  readonly host: keyof typeof HOSTS
  readonly law: keyof typeof LAWS
  readonly seed: number
}

/** Each host with each law that applies to it. */
export const PAIRS = Object.keys(HOSTS).flatMap((host) =>
  Object.keys(LAWS).flatMap((law) => (LAWS[law].appliesTo(HOSTS[host]) ? [{ host, law }] : []))
) as Array<Omit<Case, "seed">>

const fit = ({ host, law }: Case, program: Program) => compact(LAWS[law].fit(program, HOSTS[host]))

export const programOf = (each: Case): Program => fit(each, generate(each.seed, LAWS[each.law].kind))

export const breachOf = (each: Case, program = programOf(each)): Promise<Breach | undefined> =>
  LAWS[each.law]
    .check(program, HOSTS[each.host])
    .catch((error) => ({ what: `${error?.stack ?? error}`, at: 0, traces: {} }))

const REQUIRED = new Set(["schedule", "runs", "steps", "at", "do", "to", "kind", "every", "initial", "max"])

/** Every value that has one item or one optional field less. */
function* simpler(value: unknown): Generator<unknown> {
  if (Array.isArray(value)) {
    for (let i = value.length - 1; i >= 0; i--) yield value.toSpliced(i, 1)
    for (let i = 0; i < value.length; i++) for (const item of simpler(value[i])) yield value.with(i, item)
  } else if (typeof value === "object" && value !== null) {
    for (const [key, field] of Object.entries(value).reverse()) {
      if (!REQUIRED.has(key) && !(key === "takes" && "more" in value)) yield { ...value, [key]: undefined }
      for (const smaller of simpler(field)) yield { ...value, [key]: smaller }
    }
  }
}

const shrink = async (each: Case, program: Program, breach: Breach): Promise<[Program, Breach]> => {
  const size = (of: Program) => JSON.stringify(of).length
  // A pass goes on from the place where it last got further, since what came before has just been tried in vain.
  for (let before = Infinity; size(program) < before;) {
    before = size(program)
    for (let index = 0, candidates = [...simpler(program)]; index < candidates.length; index++) {
      const candidate = fit(each, compact(candidates[index] as Program))
      const found = size(candidate) < size(program) ? await breachOf(each, candidate) : undefined
      if (found === undefined) continue
      ;[program, breach, candidates] = [candidate, found, [...simpler(candidate)]]
      index--
    }
  }
  for (const length of [30, 60, 120].filter((end) => program.steps.every(({ at }) => at < end))) {
    const found = await breachOf(each, { ...program, length })
    if (found !== undefined) return [{ ...program, length }, found]
  }
  return [program, breach]
}

export const showProgram = ({ runs, steps, ...rest }: Program): string => {
  const short = (value: unknown) => JSON.stringify(value).replaceAll('"', "").replace(/[,:]/g, "$& ")
  return [short(rest), `runs: ${short(runs)}`, ...steps.map(short)].map((line) => `  ${line}`).join("\n")
}

/** Nothing if the law holds. */
export const reportOn = async (each: Case): Promise<string | undefined> => {
  const first = await breachOf(each)
  if (first === undefined) return undefined
  const [program, { at, traces, what }] = await shrink(each, programOf(each), first)
  return [
    `npm run test:laws -- --host ${each.host} --law ${each.law} --seed ${each.seed}`,
    `Broken: ${what}`,
    `The smallest program found:\n${showProgram(program)}`,
    ...Object.entries(traces).map(([name, trace]) => `${name}:\n${showTrace(trace, at)}`)
  ].join("\n")
}
