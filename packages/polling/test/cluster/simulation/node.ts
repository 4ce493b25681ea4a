// One replica of the simulation: the library's own `Replica`, between a model of the tables and a model of its tasks.
import { Cause, Effect } from "effect"
import { ConnectionError, SqlError } from "effect/sql/SqlError"
import { DatabaseClock } from "../../../src/internal/cluster/sql/connection/clock.ts"
import { Outage } from "../../../src/internal/cluster/sql/connection/outage.ts"
import { Replica } from "../../../src/internal/cluster/sql/replica/replica.ts"
import type { History } from "./history.ts"
import { Process } from "./world.ts"

export const TIMINGS = { shardLockExpiration: 3000, shardLockRefreshInterval: 1000, refreshAssignmentsInterval: 300 }
export const [EVERY, TAKES] = [1300, 200]
const SHARDS = [0, 1, 2, 3]

const STATEMENTS = (
  "openLease renewLease closeLease revokeExpired retimeLeases freeAbandoned holdUps insertKeys poll totals owned adoptable " +
  "adoptableAmong fold claim askFor release"
).split(" ")

/** Those that write to the table of tasks. */
const WRITES = new Set(["freeAbandoned", "insertKeys", "fold", "claim", "askFor", "save", "release"])

const broken = Effect.fail(new SqlError({ reason: new ConnectionError({ message: "broken", cause: undefined }) }))

/** A task that runs at a fixed delay, and finishes its run when it is stopped. */
class Task {
  private due = true
  private paused = false
  private requested = false
  private running = false
  private stopping = false
  private runs
  private readonly node: Node
  private readonly held

  constructor(node: Node, held) {
    this.node = node
    this.held = held
    this.runs = held.row.runs
  }

  steer(paused, requested) {
    this.paused = paused
    this.requested ||= requested
    this.wake()
  }

  wake() {
    const { held, node } = this
    if (this.running || this.stopping) return
    if (!this.requested && (this.paused || !this.due)) return held.markIdle()
    if (!held.leased || !held.mayBegin(true)) return
    this.running = true
    this.due = this.requested = false
    node.history.began(node, held)
    node.process.after(TAKES, () => {
      const runs = ++this.runs
      this.running = false
      held.runEnded()
      held.markIdle()
      if (this.stopping) return held.finish()
      node.process.after(EVERY, () => runs === this.runs && !this.running && ((this.due = true), this.wake()))
      this.wake()
    })
  }

  stop() {
    this.stopping = true
    if (!this.running) this.held.finish()
  }

  updateCounts(begun) {
    this.held.row.runs = this.runs
    return begun
  }

  setBack() {
    return true
  }

  vacate() {}
}

export class Node {
  readonly name: string
  readonly history: History
  readonly process: Process
  readonly replica: Replica
  /** Its statements fail until then. */
  cutOffUntil = 0
  /** So many of its next statements take effect, and are not answered. */
  repliesToLose = 0
  readonly job
  private readonly localNames = []
  private busyUntil = 0

  constructor(history: History, name: string) {
    const { model, random, world } = history
    this.name = name
    this.history = history
    const process = (this.process = new Process(world, (cause) => history.wrong(Cause.pretty(cause))))
    const tables = Object.fromEntries(STATEMENTS.map((verb) => [verb, (...args) => this.send(verb, () => args)]))
    tables.save = (read) => this.send("save", () => [read().map((saved) => ({ ...saved, row: { ...saved.row } }))])
    const { clock, fork } = process
    const [outage, time] = [new Outage(clock), new DatabaseClock(clock, true)]
    const env = { tables, timings: TIMINGS, outage, localClock: clock, time, replicaName: name, fork }
    const replica = (this.replica = new Replica(env, {
      fillIn: () => Effect.void,
      afterPass: Effect.void,
      noteActivity() {}
    }))
    this.job = {
      open: true,
      start: (held) => Effect.sync(() => ((held.taskHandle = new Task(this, held)), held.begin())),
      stop: (rows) => rows.forEach((held) => held.taskHandle.stop())
    }
    // In any order, so that the names' numbers differ after a restore.
    for (const id of random.pick(["a", "b"], ["b", "a"], ["a"])) {
      this.localNames.push(replica.names.openJob({ id, text: id }, this.job))
    }
    fork(replica.run)
    fork(replica.lease.heartbeat(clock, Effect.succeed(false)))
    this.changeKeys()

    // Sharding: each replica sees who is alive at its own times, so for a while they disagree.
    const share = () => {
      process.after(TIMINGS.refreshAssignmentsInterval, share)
      if (world.now < this.cutOffUntil) return
      const alive = model.leases.filter((lease) => !lease.revoked && lease.expiresAt > model.now)
      const ring = [...new Set(alive.map((lease) => lease.replica))].toSorted()
      replica.setShards(new Set(SHARDS.filter((shard) => ring[shard % ring.length] === name)))
    }
    process.after(random.below(TIMINGS.refreshAssignmentsInterval), share)
  }

  /** The keys that it has at present, as "name id". */
  get keys(): Array<string> {
    return this.localNames.flatMap(({ id, members }) =>
      [...members.values()].flatMap((key) => (key.definition ? `${id} ${key.id}` : []))
    )
  }

  /** Whether its health says that keys of this name may not be running. */
  isUnhealthy(name: string): boolean {
    return this.localNames.some(
      (localName) => localName.id === name && this.replica.hindranceOf(localName) !== undefined
    )
  }

  changeKeys() {
    for (const localName of this.localNames) {
      const keys = (localName.id === "a" ? [0, 1, 2] : [3]).filter(() => this.history.random.chance(80))
      this.replica.names.unlist([...localName.members.values()].filter(({ key }) => !keys.includes(key)))
      const added = keys.filter((key) => !localName.members.get(`${key}`)?.definition)
      this.replica.list(
        localName,
        added.map((key) => ({ key, id: `${key}`, shard: key, definition: true }))
      )
    }
  }

  leave() {
    const { process, replica } = this
    this.job.open = false
    for (const { members } of this.localNames) replica.names.unlist([...members.values()])
    const left = Effect.sleep(TAKES + 1).pipe(
      Effect.andThen(replica.handOver(true)),
      Effect.andThen(replica.lease.close)
    )
    process.fork(Effect.ignore(left)).addObserver(() => (process.state = "dead"))
  }

  /** Statements take their turn on one connection. One that is on its way arrives, whatever becomes of its sender. */
  private send(verb, args) {
    const { answer, application, random, world } = this.history
    // Keys are entered on any connection of the pool, and the rest on the replica's own.
    if (verb === "insertKeys" && application.fillsPool)
      return Effect.delay(
        Effect.suspend(() => this.send(verb, args)),
        100
      )
    return Effect.callback((resume) => {
      const sent = args()
      const arrivesIn = Math.max(0, this.busyUntil - world.now) + 1 + random.below(random.chance(3) ? 150 : 8)
      const back = 1 + random.below(8)
      this.busyUntil = world.now + arrivesIn + back
      world.after(arrivesIn, () => {
        const fails = world.now < this.cutOffUntil || (application.locksTable && WRITES.has(verb))
        let outcome = fails ? broken : Effect.succeed(answer(verb, sent))
        if (this.repliesToLose > 0 && verb !== "poll" && this.repliesToLose--) outcome = broken
        this.process.after(back, () => resume(outcome))
      })
    })
  }
}
