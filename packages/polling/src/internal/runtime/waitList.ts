/** Something that can wait in a `WaitList`. It carries its own links, so it is in one list at most. */
export interface Waiter {
  waitingIn: WaitList | undefined
  ahead: Waiter | undefined
  behind: Waiter | undefined
}

/** A first-come, first-served queue. Joining, and leaving from any place, take constant time and allocate nothing. */
export abstract class WaitList<A extends Waiter = Waiter> {
  /** What its members wait for: a time, the event loop's next turn, or a turn among a group's runs. */
  abstract readonly awaited: "time" | "event loop" | "turn"
  /** When the wait ends by the wall clock, if that is known. */
  readonly endsAt: number | undefined
  first: A | undefined = undefined
  private last: A | undefined = undefined

  constructor(endsAt?: number) {
    this.endsAt = endsAt
  }

  join(member: A): void {
    member.waitingIn?.leave(member)
    member.waitingIn = this
    member.ahead = this.last
    if (this.last === undefined) this.first = member
    else this.last.behind = member
    this.last = member
  }

  leave(member: A): void {
    // The casts here and below are safe: only `join` links members, and it takes an `A`.
    if (member.ahead === undefined) this.first = member.behind as A | undefined
    else member.ahead.behind = member.behind
    if (member.behind === undefined) this.last = member.ahead as A | undefined
    else member.behind.ahead = member.ahead
    member.waitingIn = member.ahead = member.behind = undefined
  }

  all(): Array<A> {
    const members: Array<A> = []
    for (let member = this.first; member !== undefined; member = this.after(member)) members.push(member)
    return members
  }

  after(member: A): A | undefined {
    return member.behind as A | undefined
  }
}
