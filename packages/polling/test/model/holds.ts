import { assert } from "@effect/vitest"
import { check, show } from "./check.ts"
import type { Program } from "./program.ts"

/** Tries one program under many orders of fibers, and many preemptions. */
export const holds = (program: Program) => {
  for (const maxOps of [2, 3, 4, 5, 6, 2048]) {
    for (let shuffle = 0; shuffle < 20; shuffle++) {
      const variant = { ...program, maxOps, shuffle }
      if (check(variant).mismatch !== undefined) assert.fail(show(variant))
    }
  }
}
