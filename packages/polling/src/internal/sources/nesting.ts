// How deep and how large content is: from its text where a parser would build it all first, and from what it built.
import { findMark } from "./marks.ts"

/** Whether brackets, or in TOML the parts of one dotted key, go past `maxDepth`. It builds nothing. */
export const writtenDeeper = (text: string, maxDepth: number, syntax: "json" | "toml"): boolean => {
  let depth = 0
  let dots = 0
  const isTooDeep = (mark: string): boolean => {
    if (mark === "[" || mark === "{") depth++
    else if (mark === "]" || mark === "}") depth--
    else if (mark === "." && syntax === "toml") dots++
    else if (mark === "," || mark === "=" || mark === "\n") dots = 0
    return depth > maxDepth || dots > maxDepth
  }
  return findMark(text, syntax, isTooDeep) !== -1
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
