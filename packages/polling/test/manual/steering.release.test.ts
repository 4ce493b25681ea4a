// The programs of docs/steering.md, as real processes on PostgreSQL.
import { setTimeout } from "node:timers/promises"
import { expect, it } from "vitest"
import { freePort } from "effect-polling-harness/ports"
import type { Answers } from "effect-polling-harness/standIns/api"
import { attempt, postJson, programsOf, type Run } from "./recipe.ts"

const programs = programsOf("docs/steering.md")
const postgres = { tags: ["postgres"] }

/** A dead replica is replaced, and another one noticed, sooner than by default. */
const hasty = new Map(programs).set(
  "due.ts",
  programs
    .get("due.ts")!
    .replace('"billing" })', '"billing", shardLockExpiration: 6000, refreshAssignmentsInterval: 200 })')
)

const ends = async (program: Awaited<ReturnType<Run>>, code: number) =>
  expect((await program.exited).code, program.output()).toBe(code)

/** Makes a first call, and gives the environment of later ones, for which one match and no other is due. */
const withMatchDue = async (run: Run) => {
  // A match that has passed by the end of the first call may have had its run, so aim further ahead until one has not.
  for (let ahead = 3000, earlier = 0; ; ahead *= 2, earlier = 1) {
    const match = new Date(Date.now() + ahead)
    const env = { BILL_AT: `${match.getUTCSeconds()} ${match.getUTCMinutes()} ${match.getUTCHours()} * * *` }
    const first = await run({ "POST /bills": [204] }, env)
    await ends(first, 0)
    if (Date.now() > match.getTime() - 1000) continue
    // The match of the try before is still owed if it came after that call had ended.
    expect(first.requests.length).toBeLessThanOrEqual(earlier)
    await setTimeout(match.getTime() - Date.now())
    return env
  }
}

it(
  "due.ts runs the match that is due, says by its exit code that it failed, and does not say so again",
  postgres,
  () => {
    const trial = async (run: Run) => {
      const env = await withMatchDue(run)
      const failing = await run({ "POST /bills": [503] }, env)
      await ends(failing, 1)
      expect([failing.requests, failing.output()]).toEqual([
        ["POST /bills"],
        expect.stringContaining("failed: billing")
      ])
      const next = await run({}, env)
      await ends(next, 0)
      expect(next.requests).toEqual([])
    }
    return attempt(programs, "due.ts", trial, "postgres")
  }
)

it("due.ts repeats the run of a call that was killed, and calls that overlap run it once", postgres, () => {
  const trial = async (run: Run) => {
    const env = await withMatchDue(run)
    const killed = await run({}, env)
    await killed.asks("POST /bills")
    killed.child.kill("SIGKILL")

    const billed = Promise.withResolvers<number>()
    const calls = await Promise.all([1, 2].map(() => run({ "POST /bills": [billed.promise] }, env)))
    const bills = () => calls.flatMap(({ requests }) => requests)
    await expect.poll(bills, { timeout: 30_000 }).toEqual(["POST /bills"])
    calls.push(await run({}, env))
    expect(await Promise.race([...calls.map(({ exited }) => exited), setTimeout(3000, "waiting")])).toBe("waiting")
    billed.resolve(204)
    for (const call of calls) await ends(call, 0)
    expect(bills()).toEqual(["POST /bills"])
  }
  return attempt(hasty, "due.ts", trial, "postgres")
})

/** Replicas of sync.ts. Each has a stand-in of its own, and those share the `answers`. */
const serve = async (run: Run, answers: Answers) => {
  const port = await freePort()
  const program = await run(answers, { PORT: `${port}` })
  await program.waitFor(/Listening/)
  return { ...program, post: async (path: string) => (await postJson(`http://127.0.0.1:${port}${path}`)).json() }
}

const lastPage = (cursor: number) => Array(9).fill({ cursor, more: false })

it(
  "sync.ts answers when a new customer's last page is in, and resets a cursor behind the run in flight",
  postgres,
  () => {
    const trial = async (run: Run) => {
      const [second, third] = [Promise.withResolvers(), Promise.withResolvers()]
      const answers: Answers = {
        "GET /customers": [[], [], ["acme"]],
        "GET /acme?after=0": [{ cursor: 15, more: true }, ...lastPage(1)],
        "GET /acme?after=15": [second.promise],
        "GET /acme?after=95": lastPage(95)
      }
      const replicas = [await serve(run, answers), await serve(run, answers)] as const
      const pages = () => replicas.flatMap(({ requests }) => requests).filter((line) => line.includes("acme"))
      const untilAsked = (line: string) => expect.poll(pages, { timeout: 30_000 }).toContain(line)
      const stillWaits = async (answer: Promise<unknown>) =>
        expect(await Promise.race([answer, setTimeout(1500, "waiting")])).toBe("waiting")

      const synced = replicas[0].post("/sync/acme")
      await untilAsked("GET /acme?after=15")
      await stillWaits(synced)
      second.resolve({ cursor: 95, more: false })
      expect(await synced).toBe("success")

      // From here on the commands go to the replica that does not have the key.
      answers["GET /acme?after=95"] = [503, third.promise]
      expect(await replicas[1].post("/sync/acme")).toBe("failure")
      const inFlight = replicas[1].post("/sync/acme")
      await expect.poll(() => answers["GET /acme?after=95"], { timeout: 30_000 }).toEqual([])
      const reset = replicas[1].post("/reset/acme")
      await stillWaits(reset)
      third.resolve({ cursor: 200, more: false })
      expect(await Promise.all([inFlight, reset])).toEqual(["success", "reset"])
      expect([await replicas[1].post("/sync/acme"), pages().at(-1)]).toEqual(["success", "GET /acme?after=0"])
      await Promise.all(replicas.map((replica) => replica.stops()))
    }
    return attempt(programs, "sync.ts", trial, "postgres")
  }
)

it("maintenance.ts begins when the run in flight has ended, and no page is fetched until it is over", postgres, () => {
  const migrates = programs
    .get("maintenance.ts")!
    .replace('Effect.log("migrating")', "Effect.promise(() => fetch(`${process.env.API_URL}/migrate`))")
  // The run must stay in flight while a second process starts, which a busy machine may take long over.
  const patient = programs.get("sync.ts")!.replace("`, Page))", '`, Page, { timeout: "5 minutes" }))')
  expect(patient).toContain('timeout: "5 minutes"')
  const either = 'await import(process.env.PORT ? "./sync.ts" : "./maintenance.ts")'
  const trial = async (run: Run) => {
    const [page, migrated] = [Promise.withResolvers(), Promise.withResolvers()]
    const replica = await serve(run, { "GET /customers": [["acme"]], "GET /acme?after=0": [page.promise] })
    await replica.asks("GET /acme?after=0")
    const script = await run({ "GET /migrate": [migrated.promise] })
    await script.waitFor(/was paused/)
    await setTimeout(1500)
    expect(script.requests).toEqual([])
    page.resolve({ cursor: 15, more: true })
    await script.asks("GET /migrate")
    await setTimeout(1000)
    expect(replica.requests).not.toContain("GET /acme?after=15")
    migrated.resolve(204)
    await ends(script, 0)
    await replica.asks("GET /acme?after=15")
  }
  return attempt(
    new Map(programs).set("sync.ts", patient).set("maintenance.ts", migrates).set("either.ts", either),
    "either.ts",
    trial,
    "postgres"
  )
})
