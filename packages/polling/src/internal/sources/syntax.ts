// From a parser's error to words that lead to the fault.
import { isEncodingError } from "effect/encoding/EncodingError"
import * as Yaml from "effect/encoding/Yaml"
import { show } from "../options/show.ts"
import { type Limits, tooDeep } from "./limits.ts"
import { findMark, type Syntax } from "./marks.ts"
import { clip, lineAt, type Problem } from "./problem.ts"
import { unreadTag } from "./yamlTags.ts"

/** The longest YAML text that is parsed a dozen times more in order to find a line. */
const SEARCHED = 131_072

const lineIn = (message: string): number | undefined => {
  const line = /^.*\bline (\d+)/s.exec(message)?.[1]
  return line === undefined ? undefined : Number(line)
}

const QUOTES_NO_VALUE = /^(Duplicate key|Cannot redefine|Expected '|A flow plain scalar)/
const DOUBLE_IT = " If it is meant as it stands, double the backslash: \\\\."

/** The innermost bracket or brace that is open at the end of `line`. */
const openBracket = (text: string, syntax: Syntax, line: number = Infinity): string | undefined => {
  const open: Array<string> = []
  findMark(text, syntax, (mark) => {
    if (mark === "[" || mark === "{") open.push(mark)
    else if (mark === (open.at(-1) === "[" ? "]" : "}")) open.pop()
    return mark === "\n" && --line === 0
  })
  return open.at(-1)
}

/** A sentence more, for the messages that do not say what to do. */
const adviceOn = (message: string, open: () => string | undefined): string => {
  if (/^Invalid (YAML |unicode )?escape/.test(message)) return DOUBLE_IT
  if (/^A flow (plain scalar|collection cannot)/.test(message)) {
    return " If a brace or a bracket is part of a value, as in ${NAME} or {{ name }}, put that value in quotes."
  }
  if (!message.startsWith("Expected ','")) return ""
  const bracket = open()
  if (bracket === undefined) return " A comma is missing between brackets or braces."
  const [name, close] = bracket === "[" ? ["bracket", "]"] : ["brace", "}"]
  return ` A ${name} '${bracket}' is not closed by '${close}', or a comma is missing.`
}

/**
 * Effect's parsers keep the whole input in their errors, and quote values in their messages. Both may be secrets, so
 * only the message is passed on, with no quotation but that of a key or of punctuation.
 */
const invalid = (format: "YAML" | "TOML", text: string, message: string, limits: Limits): Problem => {
  // YAML's parser gives up at 1,000 levels, and TOML's where the stack ends.
  if (/^(YAML collections exceed|Maximum call stack|too much recursion)/.test(message)) {
    if (limits.maxDepth < 1000) return tooDeep(limits)
    return { reason: "TooDeep", description: `it is nested deeper than the limit of the ${format} parser.` }
  }
  if (message.startsWith("YAML merge keys copy more")) {
    const description = `${clip(message)}, which is the limit of the parser. Merge less, or split the document.`
    return { reason: "TooLarge", description, line: lineIn(message) }
  }
  const tag = format === "YAML" ? unreadTag(text, message, lineIn(message)) : undefined
  if (tag !== undefined) return tag
  const [open, close] = [message.indexOf(" '"), message.replace("after ':'", "after ...").lastIndexOf("'")]
  const quotesValue = open !== -1 && !QUOTES_NO_VALUE.test(message) && close - open > 4
  const said = quotesValue ? message.slice(0, open) + message.slice(close + 1) : message
  const line = lineIn(message)
  const advice = adviceOn(message, () => openBracket(text, format === "YAML" ? "yaml" : "toml", line))
  return { reason: "Syntax", description: `it is not valid ${format}. ${clip(said)}.${advice}`, line }
}

const NO_ESCAPE = /\\(?:["'\\/bfnrtv\n\u2028\u2029]|u[\da-fA-F]{4}|x[\da-fA-F]{2}|0(?!\d))|(\\)/g
/** JSON5's own escapes, where they are far more likely to be the folders of a Windows path. */
const FOLDER = /^\\(?:v[a-z]{2}|x(?:32|64|86))/

/** JSON5 drops a backslash that begins no escape, so that `"C:\dir"` would be `C:dir`. */
export const strayBackslash = (text: string): (Problem & { readonly line: number }) | undefined => {
  if (!text.includes("\\")) return undefined
  const hasStray = (_: string, at: number, end: number): boolean => {
    // A string that has no end is a fault of another kind.
    const content = end < text.length ? text.slice(at + 1, end) : ""
    if (!content.includes("\\")) return false
    const isPath = /^(?:[a-z]:|\.\.?)\\/i.test(content)
    for (const { 0: escape, 1: stray, index } of content.matchAll(NO_ESCAPE)) {
      if (stray !== undefined || FOLDER.test(content.slice(index, index + 4))) return true
      if (isPath && /[vx0]/.test(escape.charAt(1))) return true
    }
    return false
  }
  const at = findMark(text, "json", hasStray)
  if (at === -1) return undefined
  const line = lineAt(text, at)
  const description = `it is not valid JSON at line ${line}, where a backslash begins no escape.${DOUBLE_IT}`
  return { reason: "Syntax", description, line }
}

export const invalidJson = (text: string, error: Error): Problem => {
  const place = /line (\d+), column (\d+)/.exec(error.message)
  if (place === null) return { reason: "Syntax", description: "it is not valid JSON." }
  const line = Number(place[1])
  const atEnd = line === lineAt(text, text.length) && Number(place[2]) >= text.length - text.lastIndexOf("\n")
  const description = `it is not valid JSON at ${place[0]}${atEnd ? ", where it ends too early" : ""}.`
  return { reason: "Syntax", description, line }
}

export const invalidToml = (text: string, error: Error, limits: Limits): Problem =>
  invalid("TOML", text, error.message, limits)

/**
 * The parser takes a line that is indented by a tab for the end of the text, and misses a bracket or a quote. This
 * gives the first such line from `from` on, if the text fails there, and would not with spaces.
 */
const tabbedLine = (text: string, from: number, failsSo: (text: string) => boolean): number | undefined => {
  const tabbed = /\n *\t[ \t]*([^\s#].*)/g
  tabbed.lastIndex = from
  const found = tabbed.exec(text)
  if (found === null) return undefined
  const head = text.slice(0, found.index)
  return failsSo(head) && !failsSo(`${head}\n${" ".repeat(1000)}${found[1]}`)
    ? lineAt(text, found.index + 1)
    : undefined
}

/** Effect names no line for a fault in brackets, quotes or an alias. It is where the text begins to fail that way. */
export const invalidYaml = (text: string, { message }: Error, limits: Limits): Problem => {
  if (/ at line \d+$/.test(message)) return invalid("YAML", text, message, limits)
  const what = message.replace(/ at flow offset \d+$/, "")
  const failsSo = (part: string): boolean => {
    const parsed = Yaml.parseAll(part)
    return parsed._tag === "Failure" && parsed.failure.message === message
  }
  const unlessTab = (from: number, otherwise: string): Problem => {
    const line = /^(Expected|Unterminated)/.test(what) ? tabbedLine(text, from, failsSo) : undefined
    if (line === undefined) return invalid("YAML", text, otherwise, limits)
    const description = `it is not valid YAML. A tab is used for indentation at line ${line}. Indent with spaces.`
    return { reason: "Syntax", description, line }
  }
  if (text.length > SEARCHED) return unlessTab(0, what)
  const lines = text.split("\n")
  let [low, high] = [1, lines.length]
  while (low < high) {
    const middle = Math.floor((low + high) / 2)
    if (failsSo(lines.slice(0, middle).join("\n"))) high = middle
    else low = middle + 1
  }
  return unlessTab(lines.slice(0, low).join("\n").length, `${what} near line ${low}`)
}

export const rejected = (error: unknown): Problem => {
  const message = error instanceof Error ? error.message : show(error)
  const cause = isEncodingError(error) ? undefined : error
  return {
    reason: "Syntax",
    description: `its parser failed: ${clip(message).replace(/\.?$/, ".")}`,
    line: lineIn(message),
    cause
  }
}

/** What pasting and merging leave in a file, and a parser's message does not name. */
const LEFTOVERS: ReadonlyArray<readonly [sign: RegExp, name: string]> = [
  [/^(<{7}|>{7}) /m, "the marker of a merge conflict"],
  [/^```/m, "a Markdown code fence"],
  [/[:=]\u00A0|^ *\u00A0/m, "a no-break space where a plain one belongs"],
  [/[:=,{[] *[“”‘’]|^ *[“”‘’]/m, "curly quotes where straight ones may belong"]
]

/** Adds the likely cause to a syntax error. */
export const withHint = (problem: Problem, text: string): Problem => {
  for (const [sign, name] of problem.reason === "Syntax" ? LEFTOVERS : []) {
    const index = text.search(sign)
    if (index !== -1)
      return { ...problem, description: `${problem.description} Line ${lineAt(text, index)} has ${name}.` }
  }
  return problem
}
