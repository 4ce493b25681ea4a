// Time and processes for the simulation. Nothing here waits: the next thing to happen is the first in a queue.
import { Clock, Context, Duration, Effect, References, Scheduler } from "effect"

export class World {
  now = 0
  /** Latest first. */
  private readonly events: Array<{ at: number; act: () => void }> = []
  private readonly turns: Array<() => void> = []

  after(delay: number, act: () => void) {
    const at = this.now + delay
    let place = this.events.length
    while (place > 0 && this.events[place - 1].at <= at) place--
    this.events.splice(place, 0, { at, act })
  }

  soon(act: () => void) {
    this.turns.push(act)
  }

  runUntil(end: number) {
    while (true) {
      for (let turn = 0; turn < this.turns.length; turn++) {
        if (turn > 100_000) throw new Error("A replica spins")
        this.turns[turn]()
      }
      this.turns.length = 0
      if (!(this.events.at(-1)?.at <= end)) return void (this.now = end)
      const { act, at } = this.events.pop()
      this.now = at
      act()
    }
  }
}

/** A process does nothing while it is frozen, and makes up for it when it thaws. */
export class Process {
  state: "running" | "frozen" | "dead" = "running"
  readonly clock: Clock.Clock
  readonly fork
  private readonly world: World
  private readonly missed: Array<() => void> = []

  constructor(world: World, onDefect: (cause: unknown) => void) {
    this.world = world
    const millis = () => world.now
    const nanos = () => BigInt(Math.round(world.now * 1_000_000))
    this.clock = {
      currentTimeMillisUnsafe: millis,
      currentTimeMillis: Effect.sync(millis),
      currentTimeNanosUnsafe: nanos,
      currentTimeNanos: Effect.sync(nanos),
      monotonicTimeNanosUnsafe: nanos,
      monotonicTimeNanos: Effect.sync(nanos),
      sleep: (duration) =>
        Effect.callback((resume) => this.after(Duration.toMillis(duration), () => resume(Effect.void)))
    }
    const dispatcher = { scheduleTask: (task) => world.soon(() => this.act(task)), flush: () => {} }
    const runFork = Effect.runForkWith(
      Context.make(Clock.Clock, this.clock).pipe(
        Context.add(Scheduler.Scheduler, {
          executionMode: "async",
          shouldYield: () => false,
          makeDispatcher: () => dispatcher
        }),
        Context.add(References.MinimumLogLevel, "None")
      )
    )
    this.fork = (effect) => {
      const fiber = runFork(effect)
      fiber.addObserver((exit) => exit._tag === "Failure" && onDefect(exit.cause))
      return fiber
    }
  }

  after(delay: number, act: () => void) {
    this.world.after(delay, () => this.act(act))
  }

  thaw() {
    if (this.state !== "frozen") return
    this.state = "running"
    for (const act of this.missed.splice(0)) act()
  }

  private act(act: () => void) {
    if (this.state === "running") act()
    else if (this.state === "frozen") this.missed.push(act)
  }
}
