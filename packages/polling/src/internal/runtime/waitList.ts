/** Something that can wait in a `WaitList`. It carries its own links, so it is in one line at most. */
export interface Waiter<A extends Waiter<A>> {
  waitingIn: WaitList<A> | undefined
  ahead: A | undefined
  behind: A | undefined
}

/** A first-come, first-served queue. Joining, and leaving from any place, take constant time and allocate nothing. */
export class WaitList<A extends Waiter<A>> {
  first: A | undefined = undefined
  last: A | undefined = undefined

  join(member: A): void {
    member.waitingIn?.leave(member)
    member.waitingIn = this
    member.ahead = this.last
    if (this.last === undefined) this.first = member
    else this.last.behind = member
    this.last = member
  }

  leave(member: A): void {
    if (member.ahead === undefined) this.first = member.behind
    else member.ahead.behind = member.behind
    if (member.behind === undefined) this.last = member.ahead
    else member.behind.ahead = member.ahead
    member.waitingIn = member.ahead = member.behind = undefined
  }
}
