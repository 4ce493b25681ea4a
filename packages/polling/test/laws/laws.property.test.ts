// The first seeds of `npm run test:laws`, for each law on each host.
import { assert, describe, it } from "vitest"
import { type Case, HOSTS, PAIRS, reportOn } from "./check.ts"

const PROMISES: Record<Case["law"], string> = {
  same: "a hand-over to the same schedule changes no run",
  another: "another schedule gives the runs that it gives a task",
  unfinished: "unfinished work is no success, and is done again",
  accounted: "every match has a finished run, or is missed aloud"
}

for (const [host, pairs] of Map.groupBy(PAIRS, (pair) => pair.host)) {
  describe(host, () => {
    for (const { law } of pairs) {
      it(PROMISES[law], async () => {
        for (let seed = 0; seed < (HOSTS[host].isCluster ? 10 : 60); seed++) {
          const report = await reportOn({ host, law, seed })
          if (report !== undefined) assert.fail(report)
        }
      })
    }
  })
}
