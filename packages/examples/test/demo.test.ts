import { assert, it } from "vitest"
import { launch } from "./support.ts"

it("the cluster's demonstration pauses, runs and lists its tasks from a process that polls nothing", async () => {
  const demo = launch("cluster.ts", [], { env: { DATABASE_URL: undefined } })
  await demo.waitFor(/resume\("job"\)[^]*starts a run/)
  const [, asked, listed] = demo.output().split(/runNow\(|list\(|resume\(/)
  assert.match(asked, /replica \w polls tenant-1/, demo.output())
  assert.match(listed, /job +runs: \d+ +paused/)
  assert.match(listed, /tenants tenant-0 +runs: 1 +due in 3\d{3} s[^]*tenants tenant-1 +runs: 2 /)
}, 180_000)
