// How deep and how large content is: from its text where a parser would build it all first, and from what it built.

/** The index of the quote that closes the string which opens at `start`, or the end of the text. */
const stringEnd = (text: string, start: number, toml: boolean): number => {
  const quote = text.charAt(start)
  const close = toml && text.startsWith(quote.repeat(3), start) ? quote.repeat(3) : quote
  const escapes = !toml || quote === '"'
  for (let at = text.indexOf(close, start + close.length); at !== -1; at = text.indexOf(close, at + 1)) {
    let slashes = 0
    while (escapes && text[at - 1 - slashes] === "\\") slashes++
    if (slashes % 2 === 1) continue
    // In TOML, a string of several lines may end in one or two quotes of its own.
    while (close.length === 3 && text[at + 3] === quote) at++
    return at + close.length - 1
  }
  return text.length
}

const skipTo = (text: string, end: string, from: number): number => {
  const at = text.indexOf(end, from)
  return at === -1 ? text.length : at + end.length - 1
}

/** Whether brackets, or in TOML the parts of one dotted key, go past `maxDepth`. It builds nothing. */
export const writtenDeeper = (text: string, maxDepth: number, syntax: "json" | "toml"): boolean => {
  const toml = syntax === "toml"
  let depth = 0
  let dots = 0
  for (let at = 0; at < text.length; at++) {
    switch (text[at]) {
      case '"':
      case "'":
        at = stringEnd(text, at, toml)
        break
      case "[":
      case "{":
        if (++depth > maxDepth) return true
        break
      case "]":
      case "}":
        depth--
        break
      case ".":
        if (toml && ++dots > maxDepth) return true
        break
      case "#":
        if (toml) at = skipTo(text, "\n", at) - 1
        break
      case "/":
        if (!toml && text[at + 1] === "/") at = skipTo(text, "\n", at)
        else if (!toml && text[at + 1] === "*") at = skipTo(text, "*/", at + 2)
        break
      case ",":
      case "=":
      case "\n":
        dots = 0
    }
  }
  return false
}

export interface Extent {
  /** Levels of arrays and objects. `Infinity` past the limit, and for a cycle. */
  readonly depth: number
  /** The least bytes that it would take to write the value out with no aliases. */
  readonly size: number
}

const isData = (value: unknown): value is Readonly<Record<string, unknown>> => {
  if (typeof value !== "object" || value === null) return false
  const prototype = Object.getPrototypeOf(value)
  return Array.isArray(value) || prototype === Object.prototype || prototype === null
}

/**
 * Measures a parsed value. If its parts may be `shared`, as by YAML's aliases, each is visited once however often it
 * counts, so a document that expands a billionfold takes no longer than its text.
 */
export const measure = (root: unknown, maxDepth: number, shared: boolean): Extent => {
  const known = shared ? new Map<object, Extent>() : undefined
  const visit = (node: Readonly<Record<string, unknown>>, level: number): Extent => {
    if (level > maxDepth) return { depth: Infinity, size: 0 }
    let depth = 0
    let size = 0
    for (const key of Array.isArray(node) ? node.keys() : Object.keys(node)) {
      const child = node[key]
      size += 1 + (typeof key === "string" ? key.length : 0) + (typeof child === "string" ? child.length : 0)
      if (!isData(child)) continue
      const extent = known?.get(child) ?? visit(child, level + 1)
      if (level + extent.depth > maxDepth) return { depth: Infinity, size: 0 }
      depth = Math.max(depth, extent.depth)
      size += extent.size + 1
    }
    const extent = { depth: depth + 1, size }
    known?.set(node, extent)
    return extent
  }
  return isData(root) ? visit(root, 1) : { depth: 0, size: 0 }
}
