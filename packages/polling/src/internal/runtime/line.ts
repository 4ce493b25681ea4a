/** Something that can wait in a `Line`. It carries its own links, so it is in one line at most. */
export interface InLine<A extends InLine<A>> {
  line: Line<A> | undefined
  ahead: A | undefined
  behind: A | undefined
}

/** A first-come, first-served queue. Joining, and leaving from any place, take constant time and allocate nothing. */
export class Line<A extends InLine<A>> {
  first: A | undefined = undefined
  last: A | undefined = undefined

  join(member: A): void {
    member.line?.leave(member)
    member.line = this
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
    member.line = member.ahead = member.behind = undefined
  }
}
