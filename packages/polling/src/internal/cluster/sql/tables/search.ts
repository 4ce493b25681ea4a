// A search among keys, which are stored as JSON in ASCII. No database knows that `\u00c9` is the capital of `\u00e9`.
import { foldCase } from "../../../telemetry/displayState.ts"
import { toText } from "../text.ts"

/** The pattern is for so many characters of the search. Its caller checks each key that is found against the whole. */
const CHARACTERS = 100

/** What all the cases of one character have in common when they are stored, with `_` where they differ. */
const patternOf = (character: string): string => {
  const cases = [
    character,
    character.toUpperCase(),
    character.toLowerCase(),
    ...(foldCase(character) === "σ" ? "σς" : "")
  ]
  const [first = "", ...others] = cases.map((each) => toText(each).slice(1, -1).toLowerCase())
  if (others.some((other) => other.length !== first.length)) return "%"
  const same = (sign: string, at: number): boolean => others.every((other) => other[at] === sign)
  return Array.from(first, (sign, at) => (same(sign, at) ? sign.replace(/[!%_]/, "!$&") : "_")).join("")
}

/** For `LIKE … ESCAPE '!'` on a key's stored text in lower case. */
export const likePattern = (search: string): string =>
  `%${Array.from(search).slice(0, CHARACTERS).map(patternOf).join("")}%`
