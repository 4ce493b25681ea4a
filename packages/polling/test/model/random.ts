/** A small seeded generator: a counter put through an integer hash, so that neighbouring seeds share nothing. */
export class Random {
  private state: number

  constructor(seed: number) {
    this.state = scramble(seed)
  }

  below(limit: number): number {
    return scramble((this.state = (this.state + 0x9e3779b9) | 0)) % limit
  }

  chance(percent: number): boolean {
    return this.below(100) < percent
  }

  pick<const A>(...choices: ReadonlyArray<A>): A {
    return choices[this.below(choices.length)]!
  }

  list<A>(min: number, max: number, item: () => A): Array<A> {
    const items: Array<A> = []
    for (let left = min + this.below(max - min + 1); left > 0; left--) items.push(item())
    return items
  }
}

const scramble = (n: number): number => {
  n = Math.imul(n ^ (n >>> 16), 0x85ebca6b)
  n = Math.imul(n ^ (n >>> 13), 0xc2b2ae35)
  return (n ^ (n >>> 16)) >>> 0
}
