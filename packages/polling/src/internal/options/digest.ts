/**
 * About twelve letters that tell texts apart. It needs no promise, so an edit takes hold at once under a `TestClock`, and
 * is no defence against someone who tries. The cluster stores the digests of schedules, so its results must not change.
 */
export const digestOf = (text: string): string => {
  let [a, b] = [0x811c9dc5, text.length]
  for (let at = 0; at < text.length; at++) {
    a = Math.imul(a ^ text.charCodeAt(at), 0x01000193)
    b = Math.imul(b ^ (b >>> 15) ^ text.charCodeAt(at), 0x2c1b3c6d)
  }
  return `${(a >>> 0).toString(36)}.${(b >>> 0).toString(36)}`
}
