// Counters that a test and its worker share, so that each sees what the other did without a message.
const names = ["begun", "ended", "finalized", "sawStop", "aborted", "spins", "gate", "acquired", "released"] as const

type Name = (typeof names)[number]

export const cellsOver = (buffer: SharedArrayBuffer = new SharedArrayBuffer(4 * names.length)) => {
  const array = new Int32Array(buffer)
  const get = (name: Name) => Atomics.load(array, names.indexOf(name))
  const add = (name: Name, amount = 1) => {
    const value = Atomics.add(array, names.indexOf(name), amount) + amount
    Atomics.notify(array, names.indexOf(name))
    return value
  }
  /** Blocks this thread until the counter has reached `value`. */
  const block = (name: Name, value: number) => {
    for (let now = get(name); now < value; now = get(name)) {
      if (Atomics.wait(array, names.indexOf(name), now, 30_000) === "timed-out") throw new Error(`${name} is ${now}`)
    }
  }
  return { buffer, get, add, block }
}
