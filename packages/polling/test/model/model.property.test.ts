// @module-tag slow
import { assert, describe, it } from "@effect/vitest"
import { check, checkSeed, explain } from "./check.ts"
import { execute } from "./execute.ts"
import { generate } from "./generate.ts"
import type { Program } from "./program.ts"
import { shrink } from "./shrink.ts"
import type { Event } from "./trace.ts"

const holdsFor = (seeds: Array<number>) => {
  for (const seed of seeds) {
    const failure = checkSeed(seed)
    if (failure !== undefined) assert.fail(failure)
  }
}

const seeds = Array.from({ length: 1500 }, (_, seed) => seed)

describe("under random programs", () => {
  it("tasks in a scope do only what the model allows", () => holdsFor(seeds.filter((seed) => seed % 2 === 0)))

  it("a group does only what the model allows", () => holdsFor(seeds.filter((seed) => seed % 2 === 1)))
})

describe("the harness", () => {
  const program: Program = {
    steps: [
      {
        calls: [
          {
            op: "make",
            slot: 0,
            spec: { pace: { kind: "duration", millis: 10 }, runs: [{ takes: 2 }, { takes: 16 }] },
            policy: { kind: "waitWithin", deadline: 4 }
          }
        ]
      },
      { after: 14, calls: [{ op: "cancel", slot: 0 }] }
    ]
  }

  it("gives the same trace for a seed every time", () => {
    for (const seed of seeds.slice(0, 50)) assert.deepStrictEqual(check(generate(seed)), check(generate(seed)))
  })

  it("refuses a good trace once any run, exit or return is left out", () => {
    const { mismatch, trace } = check(program)
    assert.isUndefined(mismatch)
    const places = trace.flatMap(({ is }, at) => (is === "run" || is === "exit" || is === "return" ? [at] : []))
    assert.lengthOf(places, 7)
    for (const at of places) assert.isDefined(explain(program, trace.toSpliced(at, 1)), `event ${at}`)
  })

  it("refuses a good trace once a run or a deadline is a millisecond off", () => {
    const { trace } = check(program)
    for (const time of [12, 18]) {
      for (const now of [time - 1, time + 1]) {
        const moved = trace.map((event): Event =>
          event.is === "time" && event.now === time ? { ...event, now } : event
        )
        assert.isDefined(explain(program, moved), `${time} moved to ${now}`)
      }
    }
  })

  it("reaches every way in which a call or a run can end", () => {
    const missing = new Set(
      [
        [
          "run ok",
          "run fail",
          "run die",
          "run interrupt",
          "run timeout",
          "join ok",
          "join interrupt",
          "close die:late"
        ],
        ["cancel fail:late", "cancel interrupt", "remove fail:late", "reconcile fail:late", "make interrupt"],
        ["runAndWait ok", "runAndWait fail", "runAndWait timeout", "runAndWait interrupt"],
        ["runFor ok", "runFor fail", "reconcileBy ok", "join fail", "lost given", "lost dropped"],
        ["Stream element", "Stream failure", "Stream defect", "Stream end"]
      ].flat()
    )
    for (const seed of seeds) {
      if (missing.size === 0) break
      const ops: Array<string> = []
      for (const event of execute(generate(seed)).trace) {
        if (event.is === "call") ops[event.id] = event.call.op
        if (event.is === "return") missing.delete(`${ops[event.id]} ${event.outcome.replace(/:[^l].*| .*/, "")}`)
        if (event.is === "rest") for (const lost of event.lost.split(",")) missing.delete(`lost ${lost.split(" ")[0]}`)
        if (event.is === "pulled") missing.delete(`Stream ${event.what}`)
        if (event.is === "rest") for (const status of event.statuses) missing.delete(`run ${status?.lastExit}`)
      }
    }
    assert.deepStrictEqual([...missing], [])
  })

  it("makes the calls that stand at the end of a chain of runs", () => {
    const { trace } = check({ steps: [{ ...program.steps[0]!, depth: 17 }] })
    assert.isTrue(trace.some(({ is }) => is === "run"))
  })

  it("shrinks a case to the calls that matter", () => {
    const pauses = ({ steps }: Program) => steps.some(({ calls }) => calls.some(({ op }) => op === "pause"))
    const large = seeds.map(generate).find((candidate) => !candidate.group && pauses(candidate))!
    assert.deepStrictEqual(shrink(large, pauses), { steps: [{ calls: [{ op: "pause", slot: 0 }] }] })
  })
})
