// A model of the tables. Each method is one statement, and takes effect at once.
import { checksumOf } from "../../../src/internal/cluster/sql/tables/tables.ts"
import type { World } from "./world.ts"

const PROGRESS = ["served", "serving", "runs"]

const copy = (rows) => rows.map((row) => ({ ...row }))

export class Model {
  leases = []
  names = []
  rows = []
  /** The commands that are committed, and not yet folded. */
  requests = []
  /** The rows that a transaction of the application's has locked, as "name id". */
  readonly locks = new Set<string>()
  /** How far the database's clock is ahead. */
  skew = 1_000_000_000
  private claims = 0
  private readonly world: World
  private readonly wrong: (what: string) => void

  constructor(world: World, wrong: (what: string) => void) {
    this.world = world
    this.wrong = wrong
  }

  get now() {
    return Math.floor(this.world.now + this.skew)
  }

  snapshot() {
    return { leases: copy(this.leases), names: copy(this.names), rows: copy(this.rows), requests: copy(this.requests) }
  }

  private isLocked(row) {
    return this.locks.has(`${this.names[row.name - 1].id} ${row.id}`)
  }

  // ── Leases ──

  lease(id) {
    return this.leases.find((lease) => lease.id === id)
  }

  openLease(id, replica, life) {
    this.leases.push({ id, replica, renewedAt: this.now, expiresAt: this.now + life, revoked: false })
  }

  renewLease(id, life) {
    const lease = this.lease(id)
    if (lease?.revoked !== false) return false
    Object.assign(lease, { renewedAt: this.now, expiresAt: this.now + life })
    return true
  }

  closeLease(id) {
    if (this.lease(id)?.revoked === false) Object.assign(this.lease(id), { revoked: true, expiresAt: this.now })
  }

  private others(own) {
    return this.leases.filter(({ id }) => id !== own)
  }

  revokeExpired(own) {
    for (const lease of this.others(own)) if (lease.expiresAt <= this.now) lease.revoked = true
  }

  retimeLeases(own) {
    for (const lease of this.others(own).filter(({ renewedAt }) => renewedAt > this.now + 1000)) {
      lease.expiresAt = this.now + (lease.revoked ? 0 : lease.expiresAt - lease.renewedAt)
      lease.renewedAt = this.now
    }
  }

  private ended(age) {
    return this.leases.filter(({ expiresAt, revoked }) => revoked && expiresAt <= this.now - age)
  }

  freeAbandoned(age, backdated) {
    const ended = this.ended(age)
    for (const row of this.rows) {
      if (!this.isLocked(row) && ended.some(({ id }) => id === row.owner))
        Object.assign(row, { owner: null, freeSince: this.now - backdated })
    }
    this.leases = this.leases.filter(
      (lease) => !ended.includes(lease) || this.rows.some(({ owner }) => owner === lease.id)
    )
    return false
  }

  holdUps() {
    return this.locks.size > 0 ? ["the application"] : []
  }

  // ── Names and rows ──

  named(id) {
    return this.names.find((name) => name.id === id)
  }

  at({ id, name }) {
    return this.rows.find((row) => row.name === name && row.id === id)
  }

  insertKeys({ id }, keys) {
    // As after a restore, a number may be given out again.
    if (!this.named(id)) this.names.push({ id, number: this.names.length + 1, paused: 0, pauseRound: 0, requests: 0 })
    const { number: name, requests: served } = this.named(id)
    const missing = keys.filter(({ id }) => !this.at({ id, name }))
    for (const key of missing) {
      const hash = (Math.imul(name * 97 + Number(key.id) + 1, 0x9e3779b1) >>> 8) ** 2 % 16_777_213
      const commands = { paused: 0, pauseRound: -1, requests: 0, revision: 0, seen: 0, wanted: 0, runFor: null }
      const place = { name, id: key.id, hash, owner: null, term: 0, freeSince: this.now }
      this.rows.push({ ...place, ...commands, served, serving: null, runs: 0, crashes: 0 })
    }
    return missing.length
  }

  private ofNames({ names }) {
    return this.rows.filter((row) => names.includes(this.names[row.name - 1].id))
  }

  poll({ grace, lease, names, seenUpTo }) {
    const { now } = this
    const others = this.others(lease)
    return {
      now,
      leased: this.lease(lease)?.revoked === false && this.lease(lease).expiresAt > now,
      company: others.some(({ revoked }) => !revoked),
      expired: others.some(({ expiresAt, revoked }) => !revoked && expiresAt <= now),
      ahead: others.some(({ renewedAt }) => renewedAt > now + 1000),
      abandoned: this.ended(grace).length > 0,
      news: this.rows.some((row) => row.owner === lease && row.revision > row.seen),
      freed: this.rows.some(({ freeSince }) => freeSince !== null && freeSince > seenUpTo && freeSince <= now - grace),
      foldable: this.requests.length > 0,
      names: this.names
        .filter(({ id }) => names.includes(id))
        .map((named) => ({ ...named, unfoldedSince: this.requests.find(({ name }) => name === named.id)?.at ?? null }))
    }
  }

  totals(from, since) {
    const rows = this.ofNames(from).filter(({ freeSince: at }) => at === null || at > since)
    const adoptable = rows.filter(
      ({ freeSince: at }) => at !== null && (at <= from.seenUpTo || at > this.now + from.grace)
    )
    return {
      owned: this.owned(from.lease, "all").reduce((sum, row) => sum + row.checksum, 0),
      adoptable: adoptable.reduce((sum, row) => sum + row.hash, 0),
      rows: rows.length,
      newerRows: rows.filter(({ freeSince: at }) => at === null || at > from.seenUpTo).length
    }
  }

  owned(lease, which) {
    return this.rows
      .filter((row) => row.owner === lease && (which === "all" || row.revision > row.seen))
      .map((row) => ({ ...row, checksum: checksumOf(row, Math.min(row.seen, row.revision)) }))
  }

  adoptable(from, upTo) {
    return copy(this.ofNames(from).filter(({ freeSince: at }) => at !== null && at > from.seenUpTo && at <= upTo))
  }

  adoptableAmong({ grace, lease }, addresses) {
    return addresses
      .flatMap((address) => this.at(address) ?? [])
      .filter(
        ({ freeSince: at, owner }) =>
          owner === lease || (at !== null && (at <= this.now - grace || at > this.now + grace))
      )
      .map((row) => ({ ...row, due: Number(!this.isPaused(row)) }))
  }

  /** `ticket` tells each claim from every other, even across a restore. The real tables have no such column. */
  claim(lease, addresses) {
    if (this.lease(lease)?.revoked !== false) return []
    const isFree = ({ owner }) => owner === null || owner === lease || this.lease(owner)?.revoked
    return addresses
      .flatMap((address) => this.at(address) ?? [])
      .filter((row) => isFree(row) && !this.isLocked(row))
      .map((row) => {
        const taken = { owner: lease, term: row.term + 1, freeSince: null, wanted: 0, seen: row.revision }
        return { ...Object.assign(row, taken, { ticket: ++this.claims }) }
      })
  }

  private counted(value) {
    return Math.max(value + 1, this.now)
  }

  askFor(addresses) {
    for (const row of addresses.flatMap((address) => this.at(address) ?? [])) {
      if (row.owner !== null && row.wanted === 0 && !this.isLocked(row))
        Object.assign(row, { wanted: 1, revision: this.counted(row.revision) })
    }
  }

  private held(claim) {
    const row = this.at(claim)
    return row?.owner === claim.owner && row.term === claim.term ? row : undefined
  }

  save(saved) {
    return saved.map(({ leaving, row: written }) => {
      const row = this.held(written)
      if (row === undefined) return "lost"
      if (this.isLocked(row)) return "locked"
      if (row.ticket !== written.ticket || written.runs < row.runs)
        this.wrong(`A stale write landed on ${row.name} ${row.id}`)
      for (const field of PROGRESS) row[field] = written[field]
      row.seen = written.revision
      if (row.revision === row.seen) row.wanted = 0
      if (leaving) Object.assign(row, { owner: null, freeSince: this.now })
      return "saved"
    })
  }

  release(claims) {
    for (const row of claims.flatMap((claim) => this.held(claim) ?? [])) {
      if (!this.isLocked(row)) Object.assign(row, { owner: null, freeSince: this.now })
    }
  }

  // ── Commands ──

  /** Gives the rows that it is for. */
  append(name, id, command) {
    const rows = this.rows.filter((row) => row.name === this.named(name)?.number && (id ?? row.id) === row.id)
    if (rows.length > 0) this.requests.push({ name, id, command, at: this.now })
    return rows
  }

  fold() {
    const before = this.requests
    this.requests = before.filter(
      ({ command, id, name }) => this.locks.has(`${name} ${id}`) || (this.command(name, id, command), false)
    )
    return { changed: this.requests.length < before.length }
  }

  /** Updates the rows, as release 0.3.0 does. Gives those that it is for. */
  command(name, id, command) {
    const named = this.named(name)
    const target = named && id !== undefined ? this.at({ name: named.number, id }) : named
    if (target === undefined) return []
    if (command === "runNow") target.requests = this.counted(target.requests)
    else
      Object.assign(target, {
        paused: Number(command === "pause"),
        pauseRound: named.pauseRound + Number(target === named)
      })
    if (target !== named) target.revision = this.counted(target.revision)
    return target === named ? this.rows.filter((row) => row.name === named.number) : [target]
  }

  isPaused(row) {
    const named = this.names[row.name - 1]
    return (row.pauseRound === named.pauseRound ? row : named).paused === 1
  }
}
