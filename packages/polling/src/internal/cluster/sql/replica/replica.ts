// Makes what this replica runs agree with what the rows say. `pass` does all of that, whatever event led to it: it
// polls the tables, passes commands on, takes over from dead replicas, and claims rows.
//
// The replica's memory is a cache of the rows, and a restore or a failover can take the database back in time. So it
// never relies on having seen every change. After an outage, and now and then besides, it compares some totals of the
// rows with what it expects.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import { BATCH, batchesOf, type LeaseNotes, type NameRow, type Query, type PollQuery } from "../tables/tables.ts"
import { Adoption } from "./adoption.ts"
import { Claims, type FillIn, needsClaim } from "./claims.ts"
import {
  CLOCK_STEP,
  compare,
  shouldGiveUp,
  graceOf,
  type Repairs,
  repairsFor,
  stalledAfter,
  totalsEvery
} from "./decide.ts"
import { Inserts } from "./inserts.ts"
import type { HeldRow, ReplicaHandle, Member, LocalName } from "./heldRow.ts"
import { Lease } from "./lease.ts"
import type { Environment } from "./environment.ts"
import { type NewKey, Names, stopTasks } from "./names.ts"
import { CAUSES, problemOf, type Stall, stalledAddresses } from "./stalls.ts"
import { Takeover } from "./takeover.ts"
import { Writer } from "./writer.ts"

/** How often a replica polls the tables for commands, and for rows to take. */
const POLL_EVERY = 500

const WARN_EVERY = 60_000

const NO_LEASE = "This replica cannot renew its lease in the cluster's database, so it runs no task."
const BLOCKED = "An open transaction keeps this replica from taking over the tasks of one that has lost its lease."

export interface ReplicaHooks {
  readonly fillIn: FillIn
  /**
   * Runs between two passes. It may take as long as it likes while nothing can change, as when the replica hibernates.
   */
  readonly afterPass: Effect.Effect<void>
  /** Something may have changed. */
  noteActivity(): void
}

export class Replica implements ReplicaHandle {
  readonly env: Environment
  readonly lease: Lease
  readonly writer: Writer
  readonly names: Names
  readonly awaitingWrite: Map<HeldRow, number> = new Map()
  tasksAlive: number = 0
  rowsToFree: number = 0
  /** At the last poll, no other replica had a lease. */
  alone: boolean = true
  private readonly hooks: ReplicaHooks
  private readonly inserts: Inserts
  private readonly claims: Claims
  private readonly adoption: Adoption
  private readonly takeover: Takeover
  private readonly pollRequested: Latch.Latch = Latch.makeUnsafe()
  private needsResync: boolean = false
  /** The calls of `catchUp`, oldest first. Each waits for a pass that begins after it. */
  private readonly catchingUp: Array<{ readonly toClaim: Array<Member>; readonly done: Latch.Latch }> = []
  /** The keys, or whole names, that an `awaitIdle` of this replica waits for. */
  private readonly keptHere: Set<{ readonly localName: LocalName; readonly id: string | undefined }> = new Set()
  /** These three are on the monotonic clock. `tryingSince` is the start of the first pass that has not succeeded. */
  private totalsAt: number = Infinity
  private warnsOfStallsAt: number = -Infinity
  private tryingSince: number | undefined = undefined
  /** The names with a command that stays unfolded, and since when this replica has seen it. */
  private unfolded: ReadonlyMap<string, { readonly givenAt: number; readonly seenAt: number }> = new Map()

  constructor(env: Environment, hooks: ReplicaHooks) {
    this.env = env
    this.hooks = hooks
    this.writer = new Writer(env)
    this.names = new Names(this, env)
    this.lease = new Lease(env, {
      notes: () => this.leaseNotes(),
      revived: () => (this.requestResync(), this.names.rows().forEach((held) => held.taskHandle?.wake())),
      endangered: () => stopTasks(this.names.rows(), (held) => held.leave()),
      lost: () => (this.requestResync(), stopTasks(this.names.rows(), (held) => held.abandon()))
    })
    this.claims = new Claims(env, this.lease, this.writer, hooks.fillIn)
    this.adoption = new Adoption(env, this.names, this.claims)
    this.takeover = new Takeover(env)
    this.inserts = new Inserts(
      env,
      () => this.names.open,
      (known) => {
        this.adoption.checkWhetherFree(known)
        this.claims.mayHaveUnclaimed = true
        this.pollNow()
      }
    )
    env.outage.onBreak.push(() => this.requestResync())
  }

  readonly run: Effect.Effect<never> = Effect.gen({ self: this }, function* () {
    const { fork, outage } = this.env
    fork(this.writer.run)
    fork(this.inserts.run)
    while (true) {
      this.pollRequested.closeUnsafe()
      const waiting = this.catchingUp.length
      const release = (): void => this.catchingUp.splice(0, waiting).forEach(({ done }) => done.openUnsafe())
      if (this.names.open.length === 0) {
        this.tryingSince = undefined
        release()
        yield* this.pollRequested.await
      } else if (
        !(this.lease.renewedOnTime || (yield* this.lease.renew)) ||
        !(yield* outage.attempt("look for polling tasks", this.pass))
      ) {
        yield* Effect.sleep(POLL_EVERY)
      } else if (this.claims.hasQueued) {
        yield* Effect.yieldNow
      } else {
        release()
        yield* this.hooks.afterPass
        yield* Effect.timeoutOption(this.pollRequested.await, Math.min(this.claims.retryAfter, POLL_EVERY))
      }
    }
  })

  // ── The pass ──

  private readonly pass: Query<void> = Effect.gen({ self: this }, function* () {
    const { tables, time, timings } = this.env
    const [lease, names] = [this.lease.id, this.names.open]
    if (lease === undefined) return
    const { adoption, claims, inserts } = this
    const query: PollQuery = {
      lease,
      names: names.map(({ id }) => id),
      grace: graceOf(timings),
      seenUpTo: adoption.seenUpTo
    }
    const askedAt = time.monotonic()
    this.tryingSince ??= askedAt
    const polled = yield* tables.poll(query)
    const step = time.set(polled.now, askedAt)
    this.alone = !polled.company
    if (step < -CLOCK_STEP)
      stopTasks(this.names.rows(), (held) => held.taskHandle?.setBack(-step) === false && held.leave())
    if (!polled.leased) yield* this.lease.renew
    if (lease !== this.lease.id) return

    const resync = this.needsResync || !polled.leased || Math.abs(step) > CLOCK_STEP
    this.needsResync = false
    if (resync) this.takeover.recovered()
    if (this.totalsAt === Infinity) this.totalsAt = askedAt + totalsEvery(0, timings)
    const repairs = resync || askedAt >= this.totalsAt ? yield* this.checkTotals(query, names) : undefined
    const wentBack = this.names.wentBack(names, polled.names)
    if (resync || wentBack || repairs?.insertKeys) inserts.insertAllAgain()

    const which = wentBack || repairs?.compare ? "all" : polled.news ? "news" : undefined
    if (which === undefined) this.applyNameCommands(polled.names)
    else yield* this.compareRows(lease, which, polled.names)
    this.noteUnfolded(polled.names)
    if (polled.foldable && (yield* tables.fold(false)).changed) this.pollNow()
    if (yield* this.takeover.afterPoll(polled, lease)) this.pollNow()
    if (resync || repairs?.adopt) for (const { members } of names) adoption.checkWhetherFree(members.values())
    yield* adoption.afterPoll(query, polled)
    for (const call of this.catchingUp) for (const member of call.toClaim.splice(0)) claims.adopt(member)
    yield* claims.next(lease, names)
    this.tryingSince = undefined

    if (!inserts.idle || !adoption.idle || claims.busy) return
    for (const localName of names) if (localName.firstList === "given") localName.firstList = "taken up"
    const keysMayHaveGone = !this.needsResync && adoption.afterClaims()
    if (keysMayHaveGone || `${this.listedNames}` !== `${this.lease.listedNames}`) yield* this.lease.storeNotes
  })

  private checkTotals(query: PollQuery, names: ReadonlyArray<LocalName>): Query<Repairs> {
    const { tables, time, timings } = this.env
    const check = Effect.gen({ self: this }, function* () {
      const { countedUpTo, expected } = this.adoption
      let [owned, keys] = [0, 0]
      for (const held of this.names.rows())
        if (!held.isLost) owned += held.servedMoreThanGiven ? NaN : held.storedChecksum
      for (const { members } of names) for (const { hasRow } of members.values()) keys += Number(hasRow)
      const askedAt = time.monotonic()
      const found = yield* tables.totals(query, countedUpTo)
      this.totalsAt = askedAt + totalsEvery(time.monotonic() - askedAt, timings)
      this.adoption.afterTotals(query, found)
      if (!this.claims.busy) this.inserts.afterTotals()
      this.claims.mayHaveUnclaimed = true
      return repairsFor(found, { owned, adoptable: expected.adoptable, rows: Math.max(keys, expected.rows) })
    })
    return this.writer.betweenBatches(check)
  }

  private compareRows(lease: string, which: "all" | "news", commands: ReadonlyArray<NameRow>): Query<unknown> {
    const { tables } = this.env
    const repair = Effect.flatMap(tables.owned(lease, which), (owned) => {
      if (lease !== this.lease.id) return Effect.void
      // Apply the commands for names and for keys in one step, so that a task does not resume on one while the other
      // pauses it.
      this.applyNameCommands(commands)
      const memberAt = this.names.finder()
      const held = which === "all" ? this.names.rows() : owned.flatMap((row) => memberAt(row)?.held ?? [])
      const { kept, lost, stray } = compare(
        held.filter(({ isLost }) => !isLost),
        owned
      )
      for (const [held, row] of kept) held.applyStored(row)
      const asked = kept.flatMap(([held, row]) =>
        shouldGiveUp(row, this.claims.shards.has(held.member.shard)) && !this.isKeptHere(held.member) ? [held] : []
      )
      stopTasks(asked, (held) => held.leave())
      stopTasks(lost, (held) => held.abandon())
      if (lost.length > 0) this.inserts.insertAllAgain()
      const unwanted = stray.filter((row) => !this.claims.adopt(memberAt(row)))
      return Effect.forEach(batchesOf(unwanted), (some) =>
        tables.release(some.map((row) => ({ ...row, owner: lease })))
      )
    })
    return this.writer.betweenBatches(repair)
  }

  private applyNameCommands(rows: ReadonlyArray<NameRow>): void {
    if (this.names.applyCommands(rows)) this.claims.mayHaveUnclaimed = true
  }

  /**
   * Notes since when this replica has seen each unfolded command. The time at which it was given would not do, since
   * its transaction may have committed long after.
   */
  private noteUnfolded(rows: ReadonlyArray<NameRow>): void {
    const seenAt = this.env.time.monotonic()
    const waiting = rows.flatMap(({ id, unfoldedSince: givenAt }) => {
      const known = this.unfolded.get(id)
      return givenAt === null ? [] : [[id, known?.givenAt === givenAt ? known : { givenAt, seenAt }] as const]
    })
    this.unfolded = new Map(waiting)
  }

  // ── What it says of itself ──

  /** Why this replica may not be running tasks of the name that it should. The name's health shows it. */
  hindranceOf(localName: LocalName): string | undefined {
    if (this.lease.isMissing) return NO_LEASE
    if (this.takeover.blocked) return BLOCKED
    return problemOf(
      this.stalls.filter((stall) => stall.localName === localName),
      stalledAfter(this.env.timings)
    )
  }

  private get stalls(): Array<Stall> {
    const since = this.env.time.monotonic() - stalledAfter(this.env.timings)
    const stalls: Array<Stall> = []
    const add = (member: Member, cause: string) => stalls.push({ localName: member.localName, member, cause })
    for (const [held, at] of this.awaitingWrite) if (at <= since) add(held.member, CAUSES.unstored)
    for (const [member, at] of this.claims.failed) if (at <= since && needsClaim(member)) add(member, CAUSES.unclaimed)
    for (const member of this.inserts.waitingSince(since)) add(member, CAUSES.missing)
    for (const localName of this.names.open) {
      const whole = (cause: string) => stalls.push({ localName, member: undefined, cause })
      if ((this.tryingSince ?? Infinity) <= since) whole(CAUSES.unheard)
      else if ((this.unfolded.get(localName.id)?.seenAt ?? Infinity) <= since) whole(CAUSES.unfolded)
    }
    return stalls
  }

  private get listedNames(): Array<number> {
    return this.names.open.flatMap(({ firstList, row }) => (firstList === "taken up" && row ? row.number : []))
  }

  private leaseNotes(): LeaseNotes {
    const { fork, time, timings } = this.env
    const { stalls } = this
    if (stalls[0] !== undefined && time.monotonic() >= this.warnsOfStallsAt) {
      this.warnsOfStallsAt = time.monotonic() + WARN_EVERY
      const { localName } = stalls[0]
      const problem = problemOf(
        stalls.filter((stall) => stall.localName === localName),
        stalledAfter(timings)
      )
      fork(
        Effect.logWarning(
          `Polling task ${localName.text} is held up. ${problem} Has a transaction locked the polling tables?`
        )
      )
    }
    const heardPauses = this.names.open.flatMap(({ heardPause }) => heardPause ?? [])
    return {
      listedNames: this.listedNames,
      claimedUpTo: this.adoption.claimedUpTo,
      heardPauses,
      stalled: stalledAddresses(stalls)
    }
  }

  // ── What happens to it ──

  /** Nothing is left to do until something happens. */
  get settled(): boolean {
    const { adoption, claims, inserts, env, needsResync } = this
    return (
      !claims.mayHaveUnclaimed && !claims.busy && inserts.idle && adoption.idle && !needsResync && !env.outage.ongoing
    )
  }

  get shards(): ReadonlySet<number> {
    return this.claims.shards
  }

  pollNow(): void {
    this.hooks.noteActivity()
    this.pollRequested.openUnsafe()
  }

  /** Waits until this replica has heard what the tables say now, and has tried to claim these keys, whatever their shard. */
  catchUp(toClaim: ReadonlyArray<Member>): Effect.Effect<void> {
    return Effect.suspend(() => {
      const done = Latch.makeUnsafe()
      this.catchingUp.push({ toClaim: Array.from(toClaim), done })
      this.pollNow()
      return done.await
    })
  }

  /**
   * Until the scope closes, this replica does not give the key, or any key of the name, to another that asks for it. The move
   * would stop a run in flight, and two calls that run what is due would then both make that run.
   */
  keepHere(localName: LocalName, id: string | undefined): Effect.Effect<unknown, never, Scope.Scope> {
    const kept = { localName, id }
    return Effect.acquireRelease(
      Effect.sync(() => this.keptHere.add(kept)),
      () => Effect.sync(() => this.keptHere.delete(kept))
    )
  }

  private isKeptHere({ id, localName }: Member): boolean {
    return Array.from(this.keptHere).some((kept) => kept.localName === localName && (kept.id ?? id) === id)
  }

  requestResync(): void {
    this.needsResync = true
    this.adoption.claimedUpTo = null
    this.pollNow()
  }

  /** Losing a shard stops no task. The replica that has gained it asks for the rows that it can run. */
  setShards(shards: ReadonlySet<number>): void {
    for (const shard of this.claims.shards) if (!shards.has(shard)) this.claims.shards.delete(shard)
    const gained = Array.from(shards).filter((shard) => !this.claims.shards.has(shard))
    for (const shard of gained) this.claims.gain(shard)
    if (gained.length > 0) this.pollNow()
  }

  /** Adds keys to a name. The Effect that it returns waits until they have their rows. */
  list(localName: LocalName, keys: ReadonlyArray<NewKey>): Effect.Effect<void> {
    return this.inserts.add(localName, this.names.list(localName, keys))
  }

  rowReleased(member: Member, edited: boolean): void {
    member.held = undefined
    if (member.definition === undefined) return void member.localName.members.delete(member.id)
    if (edited) this.claims.adopt(member)
    else if (this.claims.shards.has(member.shard)) this.claims.mayHaveUnclaimed = true
    else return
    this.pollNow()
  }

  /**
   * Waits until the rows of tasks that have ended are free. If the last job has closed and many rows are left, it
   * closes the lease instead, which frees them all with one statement. `mayClose` allows that.
   */
  handOver(mayClose: boolean): Effect.Effect<void> {
    const allAtOnce = (): boolean =>
      mayClose && this.tasksAlive === 0 && (this.writer.rowsOnlyToFree ?? 0) > BATCH && this.names.open.length === 0
    const giveUp = Effect.suspend(() => {
      if (!allAtOnce()) return Effect.void
      const closed = this.env.fork(Effect.ignore(this.lease.close))
      for (const held of this.names.rows()) held.abandon()
      this.writer.notifyProgress()
      return Fiber.join(closed)
    })
    return Effect.andThen(
      this.writer.until(() => this.rowsToFree === 0 || allAtOnce()),
      giveUp
    )
  }
}
