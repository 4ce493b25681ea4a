// The reruns that `runFor` has asked for, each as its `scheduledAt`. One stays here until it is done, so a stop that cuts
// it short leaves it for whoever has the task next.
import * as MutableList from "effect/MutableList"

export interface Rerun {
  readonly scheduledAt: number
  /** It was asked for during the present pause, which therefore does not hold it back. */
  readonly askedInPause: boolean
}

const SHOWN = 20

export class Reruns {
  /** Oldest first. Each of `asked` is older than all of `askedInPause`. */
  private readonly asked: MutableList.MutableList<number> = MutableList.make()
  private readonly askedInPause: MutableList.MutableList<number> = MutableList.make()
  /** How often each time is in the two lists. */
  private readonly copies: Map<number, number> = new Map()

  /** How many have been done. */
  finished: number = 0
  /** The time of the one in flight. After an edit, that may be a run of the task before. */
  inFlight: number | undefined = undefined

  get count(): number {
    return this.asked.length + this.askedInPause.length
  }

  /** For `Details.reruns`. */
  get details(): { readonly count: number; readonly next: Array<number> } | undefined {
    const next = [this.asked, this.askedInPause].flatMap((list) => MutableList.toArrayN(list, SHOWN))
    return this.count === 0 ? undefined : { count: this.count, next: next.slice(0, SHOWN) }
  }

  get all(): Array<Rerun> {
    return [this.asked, this.askedInPause].flatMap((list) =>
      MutableList.toArray(list).map((scheduledAt) => ({ scheduledAt, askedInPause: list !== this.asked }))
    )
  }

  has(scheduledAt: number): boolean {
    return this.copies.has(scheduledAt)
  }

  takeAll(): Array<Rerun> {
    const { all } = this
    MutableList.clear(this.asked)
    MutableList.clear(this.askedInPause)
    this.copies.clear()
    return all
  }

  add({ askedInPause, scheduledAt }: Rerun): void {
    MutableList.append(askedInPause ? this.askedInPause : this.asked, scheduledAt)
    this.copies.set(scheduledAt, (this.copies.get(scheduledAt) ?? 0) + 1)
  }

  /** The time of the rerun that may go next. */
  next(paused: boolean): number | undefined {
    return MutableList.toArrayN(paused || this.asked.length === 0 ? this.askedInPause : this.asked, 1)[0]
  }

  /** Takes out the rerun that `next` gave. The end of a pause may have moved it away from the front since. */
  done(scheduledAt: number, askedInPause: boolean): void {
    this.finished++
    const others = (this.copies.get(scheduledAt) ?? 1) - 1
    if (others > 0) this.copies.set(scheduledAt, others)
    else this.copies.delete(scheduledAt)
    for (const list of askedInPause ? [this.askedInPause, this.asked] : [this.asked, this.askedInPause]) {
      if (MutableList.toArrayN(list, 1)[0] === scheduledAt) return void MutableList.take(list)
    }
    let found = false
    MutableList.filter(this.asked, (time) => found || !(found = time === scheduledAt))
  }

  /** The next pause holds back those that were asked for during this one. */
  pauseEnded(): void {
    MutableList.appendAll(this.asked, MutableList.takeAll(this.askedInPause))
  }
}
