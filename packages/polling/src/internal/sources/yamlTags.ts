// YAML's tags beyond the core ones. Effect's parser refuses them all, but `yq` writes `!!merge` before each merge key.
import * as Yaml from "effect/encoding/Yaml"
import { show } from "../options/show.ts"
import type { Problem } from "./problem.ts"

const MERGE_TAG = /(?<=^|[\s{,])!!merge[ \t]+<<(?=[ \t]*:)/g

/** A key that no file has, made of a character for private use. */
const standIn = (offset: number): string => `\uE000${offset}`

const keysIn = (documents: unknown): Set<string> => {
  const keys = new Set<string>()
  // A Set visits what is added to it meanwhile, and an aliased node only once.
  const nodes = new Set([documents])
  for (const node of nodes) {
    for (const [key, value] of Object.entries(node ?? {})) {
      if (key.startsWith("\uE000")) keys.add(key)
      if (typeof value === "object") nodes.add(value)
    }
  }
  return keys
}

/**
 * The text with `<<` for each key `!!merge <<`. The same letters in a string must stay, and only the parser can tell
 * the two apart. So it is first given a stand-in for each, and those that come back as keys were keys.
 */
export const withoutMergeTags = (text: string): string => {
  if (!text.includes("!!merge")) return text
  const trial = Yaml.parseAll(text.replace(MERGE_TAG, (_, offset: number) => standIn(offset)))
  // If the text has another fault, that is the one to report.
  const keys = trial._tag === "Success" ? keysIn(trial.success) : undefined
  return text.replace(MERGE_TAG, (tagged, offset: number) => (keys?.has(standIn(offset)) === false ? tagged : "<<"))
}

const ADVICE = "To read it, give another YAML parser to FileSource.make or HttpSource.make."

/** Tags are words, such as `!Ref` or `!include_dir`. Anything else may be a password, and is not quoted. */
const PLAIN_WORD = /^![A-Za-z]+([_/:.-]+[A-Za-z]+)*(64)?$/

/** Whether something follows the tag. If nothing does, it may be a password that begins with "!" and lacks its quotes. */
const hasContent = (tag: string, [line = "", ...below]: ReadonlyArray<string>): boolean => {
  const next = below.find((text) => !/^\s*(#|$)/.test(text)) ?? ""
  const isNested = next.search(/[^ -]/) > line.search(/[^ -]/)
  return /^[ \t]+[^\s#,\]}]/.test(line.slice(line.indexOf(tag) + tag.length)) || isNested
}

/** The problem, if the parser's `message` about that line is one about a tag. */
export const unreadTag = (text: string, message: string, line: number | undefined): Problem | undefined => {
  const onKey = message.startsWith("Mapping keys cannot carry")
  if (!onKey && !message.startsWith("Unsupported YAML tag")) return undefined
  const lines = line === undefined ? [] : text.split("\n", line + 20).slice(line - 1)
  const tag = (onKey ? /(?:^[ -]*|[{,] *)(![^\s,]*) /.exec(lines[0] ?? "") : /'(.*)', only/.exec(message))?.[1]
  if (tag === undefined) return undefined
  const place = `${onKey ? " on a key" : ""}${line === undefined ? "" : ` at line ${line}`}`
  const description =
    /^!![a-z]+(\/|$)/.test(tag) || (PLAIN_WORD.test(tag) && hasContent(tag, lines))
      ? `it has the YAML tag ${show(tag)}${place}, which Effect's parser does not read. ${ADVICE}`
      : `it has a YAML tag${place}, which Effect's parser does not read. ${ADVICE} If it is a value that begins with "!", put it in quotes.`
  return { reason: "Syntax", description, line }
}
