// From a seed to a program. The times are few and small, so that things often fall on the same instant.
import type { Call, Pace, Policy, Program, Push, Row, Spec, Step, WakeOn, Work } from "./program.ts"
import { Random } from "./random.ts"

/** Even seeds give tasks in a scope, and odd seeds a group. */
export const generate = (seed: number): Program => {
  const random = new Random(seed)
  const grouped = seed % 2 === 1
  const slots = grouped ? random.pick(1, 2, 3, 3) : random.pick(1, 1, 1, 2, 3)
  const racy = random.chance(70)

  // Each of these is common in a few programs and absent from the rest, so that its cases meet one another.
  const pushed = random.chance(30)
  const crowded = grouped && slots > 1 && random.chance(25)
  const crons = random.chance(35)
  const failing = random.chance(crons ? 65 : 25)
  const edited = grouped && random.chance(crons ? 60 : 30)
  const operated = random.chance(crons ? 35 : 15)
  const long = random.chance(pushed ? 60 : 10)
  const tick = crons ? random.pick(500, 500, 1000) : long ? random.pick(250, 500, 500, 1000, 8000) : 1

  const everySlot = Array.from({ length: slots }, (_, at) => at)
  const slot = () => random.below(slots)
  const time = (...ticks: Array<number>) => tick * random.pick(...ticks)
  const short = () => time(0, 1, 2, 2, 4, 4, 6)
  const interval = () => (crowded ? time(0, 1, 2, 2, 4) : time(0, 2, 4, 4, 6, 10, 10, 20, Infinity))
  const push = () => random.pick<Push>("element", "element", "element", "element", "failure", "defect", "end")

  const policy = (): Policy => {
    if (random.chance(22)) return { kind: "flushWithin", deadline: time(0, 2, 4, 6, 8, 10, 20) }
    const kind = random.pick("signal", "wait", "interrupt", "waitWithin", "waitWithin", "trackWithin")
    return kind === "waitWithin" || kind === "trackWithin" ? { kind, deadline: short() } : { kind }
  }

  const pace = (): Pace => {
    const result = basePace()
    if (random.chance(failing ? 70 : 15)) {
      result.retry = random.chance(75) ? { wait: time(1, 2, 3, 6) } : { wait: time(1, 2, 3), bySchedule: true }
    }
    if (random.chance(failing ? 15 : 4)) {
      result.giveUp = random.chance(50) ? { after: 1 + random.below(3) } : { after: 1 + random.below(3), outside: true }
    }
    return result
  }

  const cron = (): Pace => {
    const result: Pace = { kind: "cron", millis: time(2, 4, 4, 4, 6, 10) }
    if (random.chance(15)) result.atLeast = time(0, 2)
    return result
  }

  const basePace = (): Pace => {
    if (crons && random.chance(75)) return cron()
    const millis = interval()
    const kind = random.chance(50)
      ? random.pick("duration", "duration", "fixedDelay")
      : random.pick("selfUpdating", "dynamic", "dynamic", "recurs", "broken", "until", "drain", "drain", "drain")
    switch (kind) {
      case "dynamic": {
        const answers = random.list(1, 3, () => (random.chance(20) ? -1 : interval()))
        return random.chance(60) ? { kind, millis, answers, slow: short() } : { kind, millis, answers }
      }
      case "recurs":
      case "broken":
        return { kind, millis, times: random.below(4) }
      case "until":
        return { kind, millis, atLeast: short() }
      case "drain":
        return { kind, millis, atLeast: time(0, 2) }
      default:
        return { kind, millis }
    }
  }

  const work = (calls: boolean): Work => {
    const result: Work = {}
    if (random.chance(failing ? 45 : 70)) result.takes = time(0, 2, 2, 4, 4, 6, 10, 16)
    if (random.chance(failing ? 70 : 30)) result.ends = random.pick("fail", "fail", "fail", "die", "interrupt")
    else if (random.chance(60)) result.value = short()
    if (random.chance(35)) result.manner = random.pick("uninterruptible", "stubborn", "abandonable")
    if (random.chance(10)) result.listens = true
    if (random.chance(12)) result.finalizer = short()
    if (calls && random.chance(15)) result.call = call(true)
    return result
  }

  const wakeOn = (): WakeOn => {
    const starts = random.list(0, 7, (): Array<Push> => (random.chance(65) ? ["failure"] : random.list(0, 2, push)))
    if (tick === 1 || random.chance(30)) starts.unshift(random.list(0, 1, push))
    return random.chance(25) ? { starts, finalizer: short() } : { starts }
  }

  const spec = (calls: boolean): Spec => {
    const result: Spec = { pace: pace(), runs: random.list(0, failing ? 6 : 4, () => work(calls)) }
    // Not zero: with a zero interval, no time would ever pass.
    if (random.chance(25)) result.timeout = time(1, 2, 4, 4, 6)
    if (random.chance(25)) result.onFailure = work(calls)
    if (random.chance(20)) {
      result.initialDelay = random.chance(50) ? { millis: interval() } : { millis: interval(), slow: short() }
    } else if (random.chance(15)) result.ranAgo = time(-2, 0, 1, 3, 4, 10, 30)
    if (random.chance(operated ? 90 : 6)) result.named = true
    if (pushed && random.chance(85)) result.wakeOn = wakeOn()
    return result
  }

  const create = (at: number, calls: boolean): Call =>
    grouped && random.chance(95)
      ? { op: "add", slot: at, spec: spec(calls) }
      : { op: "make", slot: at, spec: spec(calls), policy: policy() }

  const row = (at: number): Row => {
    const result = { slot: at, version: random.below(3) }
    return random.chance(12) ? { ...result, bad: random.pick("throws", "invalid") } : result
  }

  const edit = (): Call => {
    const rows = everySlot.filter(() => random.chance(88)).map(row)
    return { op: "reconcileBy", rows: random.chance(8) ? [...rows, row(slot())] : rows, spec: spec(true) }
  }

  const call = (inside: boolean): Call => {
    if (edited && !inside && random.chance(45)) return edit()
    if (operated && random.chance(30)) return { op: "runFor", slot: slot(), ...(random.chance(60) && { again: true }) }
    if (crons && random.chance(20)) return { op: "reschedule", slot: slot(), pace: pace() }
    if (pushed && random.chance(35)) return { op: "push", slot: slot(), what: push() }
    if (crowded && random.chance(45)) return { op: "reschedule", slot: slot(), pace: pace() }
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
    return { op: random.pick("cancel", "runNow", "runNow", "runAndWait", "pause", "resume"), ...target }
  }

  const step = (calls: Array<Call>, after: number): Step => {
    // Lists that race one another over many keys have more orders than the search can try.
    const lists = calls.filter(({ op }) => op.startsWith("reconcile")).slice(edited ? Math.max(1, 4 - slots) : 3)
    const result: Step = { after, calls: calls.filter((made) => !lists.includes(made)) }
    for (const made of calls) if (random.chance(8)) made.uninterruptible = true
    if (racy && random.chance(50)) result.clock = random.pick("tie", "tie", "tie", "tie", "leap", "hog")
    if (random.chance(2)) result.depth = random.pick(14, 15, 16, 17)
    if (random.chance(after === 0 ? 10 : 25)) result.interrupt = random.below(3)
    return result
  }

  const first = edited && random.chance(80) ? [edit()] : everySlot.map((at) => create(at, true))
  const program: Program = {
    steps: [
      ...(racy ? [step(first, 0)] : first.map((made) => step([made], 0))),
      ...random.list(1, 7, () =>
        step(
          random.list(0, racy ? 3 : 1, () => call(false)),
          time(0, 1, 2, 2, 2, 4, 4, 6, 10)
        )
      )
    ]
  }
  if (racy) program.shuffle = seed
  if (random.chance(65)) program.maxOps = random.pick(2, 2, 3, 3, 4, 5, 6, 7, 9, 12, 17)
  if (tick > 1) program.tick = tick
  if (random.chance(18)) program.linger = time(0, 2, 4, 10)
  if (program.linger !== undefined && random.chance(50)) {
    program.lastCalls = random.list(1, 3, () => ({
      op: random.pick("runNow", "awaitIdle", "awaitIdle", "runAndWait", "await", "join", "results"),
      slot: slot()
    }))
  }
  if (random.chance(10)) program.parallel = true
  if (grouped) {
    program.group = { policy: policy() }
    if (random.chance(operated || edited ? 50 : 3)) program.group.named = true
    if (crowded || random.chance(45)) program.group.concurrency = crowded ? 1 : random.pick(1, 1, 2)
  }
  // Few tasks end by themselves, so a `join` has to be there in time.
  if (random.chance(15)) program.steps.splice(1, 0, { calls: [{ op: "join", slot: slot() }] })
  return program
}
