// A Vitest reporter that ends a run by saying what was skipped for want of a program, and how to run it.
import type { Reporter } from "vitest/node"
import { isSkipped, type Name, NEEDS } from "./needs.ts"

export const reportSkipped: Reporter = {
  onTestRunEnd(modules) {
    const skipped = modules.flatMap((module) => [...module.children.allTests("skipped")])
    // The cast is safe: these are the keys of NEEDS.
    const lines = (Object.keys(NEEDS) as Array<Name>).filter(isSkipped).flatMap((name) => {
      const count = skipped.filter((test) => test.tags.includes(name)).length
      return count === 0 ? [] : [`  ${NEEDS[name].title}: ${count} ${count === 1 ? "test" : "tests"}`]
    })
    if (lines.length === 0) return
    const cure = "To install what is missing (with apt-get) and run every test: .ci/run"
    console.log(["Skipped on this machine:", ...lines, cure].join("\n"))
  }
}
