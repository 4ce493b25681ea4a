// A CPU profile as Markdown: the shares of the busy time by owner, and by function.
import type { Profiler, Runtime } from "node:inspector"
import { table } from "./report.ts"

const ownerOf = ({ functionName, url }: Runtime.CallFrame): string => {
  if (url.includes("/packages/polling/")) return "effect-polling"
  if (url.includes("/packages/bench/")) return "the benchmark"
  if (functionName === "(garbage collector)") return "garbage collection"
  return /.*\/node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(url)?.[1] ?? "Node"
}

const functionOf = ({ functionName, lineNumber, url }: Runtime.CallFrame): string =>
  `${functionName || "(anonymous)"} ${url === "" ? "" : `${url.replace(/.*\/(packages|node_modules)\//, "")}:${lineNumber + 1}`}`

export const summary = ({ nodes }: Profiler.Profile): string => {
  const busy = nodes.filter(({ callFrame }) => callFrame.functionName !== "(idle)")
  const total = busy.reduce((sum, { hitCount = 0 }) => sum + hitCount, 0)
  const shares = (head: string, keyOf: (frame: Runtime.CallFrame) => string): string => {
    const hits = new Map<string, number>()
    for (const { callFrame, hitCount = 0 } of busy)
      hits.set(keyOf(callFrame), (hits.get(keyOf(callFrame)) ?? 0) + hitCount)
    const rows = Array.from(hits).sort(([, a], [, b]) => b - a)
    return table(
      [head, "self time %"],
      rows.slice(0, 30).map(([key, count]) => [key, ((100 * count) / total).toFixed(1)])
    )
  }
  return `${shares("owner", ownerOf)}\n\n${shares("function", functionOf)}`
}
