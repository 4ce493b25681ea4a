/** The pause before something that keeps failing is started again. It doubles with each failure, up to `longest`. */
export class RestartPause {
  private readonly first: number
  private readonly longest: number
  private last: number = 0

  constructor(first: number = 1000, longest: number = 30_000) {
    this.first = first
    this.longest = longest
  }

  /**
   * The pause after a failure that came `life` milliseconds after the start. A life longer than `longest` resets the
   * doubling.
   */
  after(life: number): number {
    return (this.last = life > this.longest ? this.first : Math.min(this.longest, this.last * 2 || this.first))
  }
}
