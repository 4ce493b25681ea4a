// A quick pass over a text's punctuation, for what must be known before a parser builds anything.

export type Syntax = "json" | "toml" | "yaml"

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

/** The last character before `at` that is no white space. */
export const before = (text: string, at: number): string => {
  while (text[at - 1] === " " || text[at - 1] === "\n" || text[at - 1] === "\t") at--
  return text.charAt(at - 1)
}

/**
 * Calls `found` for each mark outside strings and comments, until it says true, and gives that mark's index or -1.
 * A string is one mark, its opening quote, with the index of its closing one as `end`.
 *
 * Only a parser can tell where YAML's other scalars are, so there only double quotes hide the marks in them.
 */
export const findMark = (
  text: string,
  syntax: Syntax,
  found: (mark: string, at: number, end: number) => boolean
): number => {
  for (let at = 0; at < text.length; at++) {
    const mark = text.charAt(at)
    switch (mark) {
      case '"':
      case "'": {
        const opens = syntax !== "yaml" || (mark === '"' && ":-,[{".includes(before(text, at)))
        const end = opens ? stringEnd(text, at, syntax === "toml") : at
        if (found(mark, at, end)) return at
        at = end
        break
      }
      case "#":
        if (syntax === "toml") at = Math.max(at, skipTo(text, "\n", at) - 1)
        break
      case "/":
        if (syntax === "json" && text[at + 1] === "/") at = skipTo(text, "\n", at)
        else if (syntax === "json" && text[at + 1] === "*") at = skipTo(text, "*/", at + 2)
        break
      case "[":
      case "]":
      case "{":
      case "}":
      case ",":
      case ":":
      case "=":
      case ".":
      case "-":
      case "\n":
        if (found(mark, at, at)) return at
    }
  }
  return -1
}
