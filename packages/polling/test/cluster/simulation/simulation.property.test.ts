// @module-tag slow
import { assert, describe, it } from "vitest"
import { History, search } from "./history.ts"

describe(
  "replicas under crashes, freezes, lost replies, clock steps, restores and an application's locks",
  { timeout: 180_000 },
  () => {
    it("end with every key running on exactly one or unhealthy, every command obeyed, and no stale write", () => {
      assert.isUndefined(search(0, 2000))
    })

    it("keep those promises in histories that once broke them", () => {
      // A batch that waited through a restore, and a new key's row that a restore took away unseen.
      for (const seed of [2049, 15_363]) assert.isUndefined(search(seed, 1))
    })

    it("take up a new key's row that became free before the clock was set back", () => {
      for (const seed of [179_876, 710_885]) assert.isUndefined(search(seed, 1))
    })

    it("play the same history for the same seed", () => {
      const [first, second] = [new History(7).play(), new History(7).play()]
      const runs = ({ model }) => model.rows.map((row) => [row.runs, row.term])
      assert.isNotEmpty(runs(first))
      assert.deepStrictEqual([first.story, runs(first)], [second.story, runs(second)])
    })

    it("lose keys for good after a failover, if they do not take up the rows that it has given back", () => {
      assert.match(search(0, 2000, "taking up stray rows"), /goes back[^]*ran on \[\]/)
    })

    it("lose a key in silence under the application's lock, if they do not report its row", () => {
      assert.match(search(0, 2000, "reporting a row that stays locked"), /locks . . for good[^]*no owner/)
    })

    it("lose a crashed replica's keys after the clock is corrected, if its lease is left in the future", () => {
      assert.match(search(0, 2000, "counting a lease from the future from now"), /steps by -[^]*no owner/)
    })
  }
)
