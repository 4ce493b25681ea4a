// One seeded history: some seconds of faults and commands, then calm, then the promises.
import { graceOf, stalledAfter } from "../../../src/internal/cluster/sql/replica/decide.ts"
import { Random } from "../../model/random.ts"
import { EVERY, Node, TAKES, TIMINGS } from "./node.ts"
import { Model } from "./tables.ts"
import { World } from "./world.ts"

const FAULTS_FOR = 4000
const HOUR = 3_600_000

/** A lease must run out, its rows stay free for their shards' owners, and each of those steps waits for a look. */
const BOUND = TIMINGS.shardLockExpiration + graceOf(TIMINGS) + 2500

/** A row that stays locked is found to be due at the next totals, and is reported once that has lasted. */
const UNHEALTHY_WITHIN = stalledAfter(TIMINGS) + 2 * TIMINGS.shardLockRefreshInterval

/** Each mend that can be taken out, by keeping from the replicas what it goes by. */
export const MENDS = {
  "taking up stray rows": (verb, answer, nodes) => {
    const holds = ({ id, name, owner }) =>
      nodes.some((node) =>
        node.replica.names.rows().some(({ row }) => row.owner === owner && row.name === name && row.id === id)
      )
    return verb === "owned" ? answer.filter(holds) : answer
  },
  "counting a lease from the future from now": (verb, answer) =>
    verb === "poll" ? { ...answer, ahead: false } : answer,
  "reporting a row that stays locked": (verb, answer) =>
    verb === "adoptableAmong" ? answer.map((row) => ({ ...row, due: 0 })) : answer
}

export class History {
  readonly random: Random
  readonly world = new World()
  readonly model = new Model(this.world, (what) => this.wrong(what))
  readonly story: Array<string> = []
  readonly wrongs: Array<string> = []
  /** What the application is doing to the database at present. Its locks on rows are in the model. */
  readonly application = { locksTable: 0, fillsPool: 0 }
  /** It has begun something that it never ends. */
  private isBlocked = false
  private readonly nodes: Array<Node> = []
  private readonly snapshots = []
  private readonly without
  private runs: Array<{ key: string; by: Node; at: number }> = []
  /** The requests that no restore has undone, by "name id". */
  private readonly requests = new Map<string, number>()
  /** Leases promise nothing across a restore, or a clock that jumps ahead. */
  private leasesHold = true
  private calmAt = 0
  /** A row that nobody can claim is due by the database's clock, and so is reported this much later. */
  private clockWentBack = 0

  constructor(seed: number, without?: keyof typeof MENDS) {
    this.random = new Random(seed)
    this.without = MENDS[without]
  }

  readonly answer = (verb, args) => {
    const answer = this.model[verb](...args)
    return this.without === undefined ? answer : this.without(verb, answer, this.nodes)
  }

  wrong(what: string) {
    this.wrongs.push(`${Math.round(this.world.now)}: ${what}`)
  }

  began(by: Node, { member, row }) {
    const key = `${member.localName.id} ${member.id}`
    this.runs.push({ key, by, at: this.world.now })
    this.requests.delete(key)
    if (this.leasesHold && this.model.at(row)?.ticket !== row.ticket)
      this.wrong(`${by.name} began ${key} without its row`)
  }

  play(): this {
    const { random, world } = this
    for (let left = 1 + random.below(3); left > 0; left--) world.after(random.below(1500), () => this.join())
    for (let at = 0; at < FAULTS_FOR; at += 250) world.after(at, () => this.snapshots.push(this.model.snapshot()))
    for (let left = 1 + random.below(4); left > 0; left--)
      world.after(1500 + random.below(FAULTS_FOR - 1500), () => this.strike())
    for (let left = random.below(6); left > 0; left--) world.after(random.below(FAULTS_FOR + 500), () => this.command())
    for (let left = random.below(3); left > 0; left--) world.after(random.below(FAULTS_FOR), () => this.intrude())
    world.runUntil(FAULTS_FOR + 500)
    world.runUntil(
      Math.max(world.now, this.calmAt + BOUND + (this.isBlocked ? UNHEALTHY_WITHIN + this.clockWentBack : 0))
    )
    this.runs = []
    world.runUntil(world.now + EVERY + TAKES + 500)
    this.check()
    return this
  }

  private note(what: string, lasts = 0) {
    this.story.push(`${Math.round(this.world.now)}: ${what}${lasts > 0 ? ` for ${lasts}` : ""}`)
    this.calmAt = Math.max(this.calmAt, this.world.now + lasts)
  }

  private join() {
    const node = new Node(this, `r${this.nodes.length}`)
    this.nodes.push(node)
    this.note(`${node.name} starts with ${node.keys}`)
  }

  private command() {
    const { model, random, world } = this
    const [name, id] = random.pick(["a"], ["b"], ["a", "0"], ["a", "1"], ["b", "3"])
    const command = random.pick("runNow", "runNow", "pause", "pause", "resume")
    // Most are given in a transaction, and count from its commit.
    const commitsIn = random.pick(undefined, 0, 100, 2000)
    const commit = () => {
      const rows = commitsIn === undefined ? model.command(name, id, command) : model.append(name, id, command)
      if (command === "runNow") for (const row of rows) this.requests.set(`${name} ${row.id}`, world.now)
    }
    world.after(commitsIn ?? 0, commit)
    this.note(`${command} ${name} ${id ?? ""}`, commitsIn)
  }

  private intrude() {
    const { application, model, random, world } = this
    const what = random.pick("locksTable", "fillsPool", "a 0", "a 1", "b 3")
    const lasts = random.pick(300, 2500, 5000, Infinity)
    const set = (by: number) => {
      if (what in application) application[what] += by
      else if (by > 0) model.locks.add(what)
      else model.locks.delete(what)
    }
    set(1)
    if (lasts === Infinity) this.isBlocked = true
    else world.after(lasts, () => set(-1))
    this.note(
      `the application ${what in application ? what : `locks ${what}`}${lasts === Infinity ? " for good" : ""}`,
      lasts === Infinity ? 0 : lasts
    )
  }

  private strike() {
    const { model, nodes, random, world } = this
    const up = nodes.filter(({ job, process }) => job.open && process.state === "running")
    const node = up[random.below(up.length || 1)]
    const lasts = random.pick(100, 900, 2500, 4000) + random.below(100)
    const fault = random.pick(
      "crash",
      "freeze",
      "cut",
      "replies",
      "leave",
      "keys",
      "join",
      "outage",
      "clock",
      "back",
      "back"
    )
    if (fault === "join" || node === undefined) return this.join()
    if (fault === "clock") {
      const step = random.pick(HOUR, -HOUR, 6000, -6000)
      model.skew += step
      this.leasesHold &&= step < 0
      if (step === -6000) this.clockWentBack -= step
      return this.note(`the database's clock steps by ${step}`)
    }
    if (fault === "back") {
      // A history has one past, so the standby's later snapshots go too.
      this.snapshots.length -= random.below(this.snapshots.length)
      Object.assign(model, structuredClone(this.snapshots.at(-1)))
      this.requests.clear()
      this.leasesHold = false
      const silently = random.chance(40)
      if (!silently) for (const each of nodes) each.cutOffUntil = Math.max(each.cutOffUntil, world.now + 600)
      return this.note(
        `the database goes back to snapshot ${this.snapshots.length}${silently ? ", silently" : ""}`,
        600
      )
    }
    if (fault === "crash") node.process.state = "dead"
    if (fault === "freeze") world.after(lasts, ((node.process.state = "frozen"), () => node.process.thaw()))
    if (fault === "cut") node.cutOffUntil = world.now + lasts
    if (fault === "outage") for (const each of nodes) each.cutOffUntil = world.now + lasts
    if (fault === "replies") node.repliesToLose = 1 + random.below(3)
    if (fault === "replies") world.after(lasts, () => (node.repliesToLose = 0))
    if (fault === "leave") node.leave()
    if (fault === "keys") node.changeKeys()
    const takesTime = ["freeze", "cut", "outage", "replies"].includes(fault)
    this.note(`${fault} ${node.name} ${fault === "keys" ? node.keys : ""}`, takesTime ? lasts : 0)
  }

  /**
   * Every key that a live replica has runs on exactly one, which its row names, unless the row says that it is paused.
   * Only while the application is in the way may it be unhealthy instead.
   */
  private check() {
    const { model } = this
    const alive = this.nodes.filter(({ job, process }) => job.open && process.state === "running")
    for (const key of new Set(alive.flatMap(({ keys }) => keys))) {
      const [name, id] = key.split(" ")
      const row = model.at({ name: model.named(name)?.number, id })
      const owner = alive.find(({ replica }) => replica.lease.id === row?.owner)
      const ranOn = [...new Set(this.runs.flatMap((run) => (run.key === key ? run.by.name : [])))].join()
      const isUnhealthy = alive.some((node) => node.isUnhealthy(name))
      if (isUnhealthy && !this.isBlocked) this.wrong(`${key} is still unhealthy`)
      if (this.isBlocked && (isUnhealthy || (row !== undefined && model.isPaused(row)))) continue
      if (owner === undefined) this.wrong(`${key} has no owner`)
      else if (ranOn !== (model.isPaused(row) ? "" : owner.name))
        this.wrong(`${key}, of ${owner.name}, ran on [${ranOn}]`)
      else if (this.requests.has(key)) this.wrong(`${key} has not had the run that was asked for`)
    }
  }
}

/** The first of these seeds whose history breaks a promise, with its story. */
export const search = (from: number, count: number, without?: keyof typeof MENDS): string | undefined => {
  for (let seed = from; seed < from + count; seed++) {
    const { story, wrongs } = new History(seed, without).play()
    if (wrongs.length > 0) return [`Seed ${seed}`, ...story, "", ...wrongs].join("\n")
  }
  return undefined
}
