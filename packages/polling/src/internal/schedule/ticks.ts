/** Absorbs the rounding of floating-point milliseconds. It is far below the resolution of any timer. */
const EPSILON = 1e-3

/**
 * The milliseconds from the end of a run to the next tick of a fixed rate. Both times count from tick zero.
 *
 * The tick is the first that comes after the run's start and not before its end.
 */
export const untilNextTick = (period: number, startedAt: number, endedAt: number): number => {
  if (period === 0 || period === Infinity) return period
  const tick = Math.max(Math.floor((startedAt + EPSILON) / period) + 1, Math.ceil((endedAt - EPSILON) / period))
  const delay = Math.max(0, tick * period - endedAt)
  // Timers count whole milliseconds, and only equal delays can share one.
  return Number.isInteger(period) ? Math.max(0, Math.ceil(delay - EPSILON)) : delay
}
