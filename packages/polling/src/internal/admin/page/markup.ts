// A template for HTML that escapes every value which is put into it.

export class Markup {
  readonly html: string

  /** `html` is not escaped. */
  constructor(html: string) {
    this.html = html
  }
}

/** `false` and `undefined` are nothing, so that a part can be given under a condition. */
export type Part = Markup | string | number | false | undefined | ReadonlyArray<Part>

const render = (part: Part): string => {
  if (part instanceof Markup) return part.html
  if (part === undefined || part === false) return ""
  if (typeof part === "object") return part.map(render).join("")
  return String(part).replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`)
}

/** Escapes each part, for an element's content or an attribute in double quotes. */
export const markup = (strings: TemplateStringsArray, ...parts: ReadonlyArray<Part>): Markup =>
  new Markup(strings.reduce((html, next, index) => html + render(parts[index - 1]) + next))

/** Controls, halves of characters, and the marks that hide or turn text round. */
const INVISIBLE = /[\p{Cc}\p{Cs}\u200b\u2028-\u202e\u2066-\u2069\ufeff]/gu

const escapeCodeUnit = (sign: string): string => `\\u${sign.charCodeAt(0).toString(16).padStart(4, "0")}`

export const MAX_LABEL = 200

/** A name or a key as one line, in which nothing is invisible. */
export const labelText = (value: string | number): string => textWithin(value, MAX_LABEL)

const textWithin = (value: string | number, length: number): string => {
  const text = String(value)
  const cut = text.length > length ? `${text.slice(0, length).replace(/[\ud800-\udbff]$/, "")}…` : text
  return text === "" || text !== text.trim()
    ? `"${cut.replace(INVISIBLE, escapeCodeUnit)}"`
    : cut.replace(INVISIBLE, escapeCodeUnit)
}

export const label = (value: string | number): Markup => markup`<bdi>${labelText(value)}</bdi>`

/** For the heading of a task's own page. */
export const uncutLabel = (value: string | number): Markup => markup`<bdi>${textWithin(value, Infinity)}</bdi>`

/** An error's text, which keeps its lines. */
export const errorBlock = (text: string): Markup => {
  const seen = text
    .replaceAll("\r\n", "\n")
    .replace(INVISIBLE, (sign) => ("\n\t".includes(sign) ? sign : escapeCodeUnit(sign)))
  return markup`<samp>${seen}</samp>`
}
