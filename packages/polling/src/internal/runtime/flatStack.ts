// Resuming a fiber runs it at once, so tasks that wake one another nest on the stack. This bounds that depth.

const MAX_DEPTH = 16

let depth = 0
const postponed: Array<() => void> = []

/** Calls `f(a, b)` now or, deep inside other such calls, as the outermost of them returns. */
export const callFlat = <A, B>(f: (a: A, b: B) => void, a: A, b: B): void => {
  if (depth >= MAX_DEPTH) return postpone(f, a, b)
  depth++
  try {
    f(a, b)
    while (depth === 1 && postponed.length > 0) for (const next of postponed.splice(0)) next()
  } finally {
    depth--
  }
}

const postpone = <A, B>(f: (a: A, b: B) => void, a: A, b: B): void => void postponed.push(() => f(a, b))
