// Resuming a fiber runs it at once, so tasks that wake one another nest on the stack. This bounds that depth.

const MAX_DEPTH = 16

let depth = 0
const postponed: Array<() => void> = []

/** Calls `resume(value)` now or, deep inside other such calls, as the outermost of them returns. */
export const resumeFlat = <A>(resume: (value: A) => void, value: A): void => {
  if (depth >= MAX_DEPTH) return postpone(resume, value)
  depth++
  try {
    resume(value)
    while (depth === 1 && postponed.length > 0) for (const next of postponed.splice(0)) next()
  } finally {
    depth--
  }
}

const postpone = <A>(resume: (value: A) => void, value: A): void => void postponed.push(() => resume(value))
