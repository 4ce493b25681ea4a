// From a seed to a program. The times are few and small, so that things often fall on the same instant.
import type { Call, Pace, Policy, Program, Spec, Step, Work } from "./program.ts"
import { Random } from "./random.ts"

/** Even seeds give tasks in a scope, and odd seeds a group. */
export const generate = (seed: number): Program => {
  const random = new Random(seed)
  const grouped = seed % 2 === 1
  const slots = grouped ? random.pick(1, 2, 3, 3) : random.pick(1, 1, 1, 2, 3)
  const racy = random.chance(70)

  const slot = () => random.below(slots)
  const short = () => random.pick(0, 1, 2, 2, 4, 4, 6)
  const interval = () => random.pick(0, 2, 4, 4, 6, 10, 10, 20, Infinity)

  const policy = (): Policy => {
    const kind = random.pick("signal", "wait", "interrupt", "waitWithin", "waitWithin", "trackWithin")
    return kind === "waitWithin" || kind === "trackWithin" ? { kind, deadline: short() } : { kind }
  }

  const pace = (): Pace => {
    const millis = interval()
    const kind = random.chance(50)
      ? random.pick("duration", "duration", "fixedDelay", "fixedRate", "fixedRate")
      : random.pick("selfUpdating", "dynamic", "dynamic", "recurs", "broken", "backoff", "until")
    switch (kind) {
      case "dynamic": {
        const answers = random.list(1, 3, () => (random.chance(20) ? -1 : interval()))
        return random.chance(60) ? { kind, millis, answers, slow: short() } : { kind, millis, answers }
      }
      case "recurs":
      case "broken":
      case "backoff":
        return { kind, millis, times: random.below(4) }
      case "until":
        return { kind, millis, atLeast: short() }
      default:
        return { kind, millis }
    }
  }

  const work = (calls: boolean): Work => {
    const result: Work = {}
    if (random.chance(70)) result.takes = random.pick(0, 2, 2, 4, 4, 6, 10, 16)
    if (random.chance(30)) result.ends = random.pick("fail", "fail", "die", "interrupt")
    else if (random.chance(60)) result.value = short()
    if (random.chance(35)) result.manner = random.pick("uninterruptible", "stubborn", "abandonable")
    if (random.chance(10)) result.listens = true
    if (random.chance(12)) result.finalizer = short()
    if (calls && random.chance(15)) result.call = call(true)
    return result
  }

  const spec = (calls: boolean): Spec => {
    const result: Spec = { pace: pace(), runs: random.list(0, 4, () => work(calls)) }
    // Not zero: with a zero interval, no time would ever pass.
    if (random.chance(25)) result.timeout = random.pick(1, 2, 4, 4, 6)
    if (random.chance(25)) result.onFailure = work(calls)
    if (random.chance(20)) {
      result.initialDelay = random.chance(50) ? { millis: interval() } : { millis: interval(), slow: short() }
    }
    if (random.chance(3)) result.named = true
    return result
  }

  const create = (at: number, calls: boolean): Call =>
    grouped && random.chance(95)
      ? { op: "add", slot: at, spec: spec(calls) }
      : { op: "make", slot: at, spec: spec(calls), policy: policy() }

  const call = (inside: boolean): Call => {
    const roll = random.below(100)
    if (roll < (inside ? 15 : 6)) return { op: "close" }
    if (roll < (grouped ? 30 : inside ? 25 : 10)) return create(slot(), !inside)
    if (grouped && roll < 40) return { op: "remove", slot: slot() }
    if (grouped && roll < 50 && !inside) return { op: "reconcile", slots: random.list(0, 3, slot), spec: spec(true) }
    const target = random.chance(10) ? { slot: slot(), older: true as const } : { slot: slot() }
    if (random.chance(18)) return { op: "reschedule", ...target, pace: pace() }
    if (random.chance(15)) {
      return { op: inside ? "awaitIdle" : random.pick("await", "join", "awaitIdle", "awaitIdle", "results"), ...target }
    }
    return { op: random.pick("cancel", "runNow", "runNow", "pause", "resume"), ...target }
  }

  const step = (calls: Array<Call>, after: number): Step => {
    const result: Step = { after, calls }
    for (const made of calls) if (random.chance(8)) made.uninterruptible = true
    if (racy && random.chance(50)) result.clock = random.pick("tie", "tie", "tie", "leap")
    if (random.chance(after === 0 ? 10 : 25)) result.interrupt = random.below(3)
    return result
  }

  const first = Array.from({ length: slots }, (_, at) => create(at, true))
  const program: Program = {
    steps: [
      ...(racy ? [step(first, 0)] : first.map((made) => step([made], 0))),
      ...random.list(1, 7, () =>
        step(
          random.list(0, racy ? 3 : 1, () => call(false)),
          random.pick(0, 1, 2, 2, 2, 4, 4, 6, 10)
        )
      )
    ]
  }
  if (racy) program.shuffle = seed
  if (random.chance(65)) program.maxOps = random.pick(2, 2, 3, 3, 4, 5, 6, 7, 9, 12, 17)
  if (random.chance(12)) program.linger = random.pick(2, 4, 10)
  if (random.chance(10)) program.parallel = true
  if (grouped) {
    program.group = random.chance(55) ? { policy: policy(), concurrency: random.pick(1, 1, 2) } : { policy: policy() }
  }
  return program
}
