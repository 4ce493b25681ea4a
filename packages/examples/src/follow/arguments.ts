// The command line of `npm start`.
import { Duration } from "effect"
import { extname, resolve } from "node:path"
import { fileURLToPath } from "node:url"
import { parseArgs } from "node:util"

export const HELP = `Follows a JSON, YAML or TOML file or URL, and prints its content whenever it changes.

Usage: npm start -- [file or URL] [options]

  --for <duration>  Stop after this long, such as --for "10 minutes". Without it, run until Ctrl-C.
  --format <name>   json, yaml or toml. Without it the extension decides, and an unknown one means json.
  -h, --help        Print this.

With options but no file it follows a sample. The field pollingRateSeconds in the content sets
the time to the next poll: 10 seconds without it, and never less than 0.05.

With no arguments at all, npm start runs a small service and serves its page for operators.
PORT sets the port, which is otherwise any free one.`

export type Format = "json" | "yaml" | "toml"

export interface Arguments {
  /** An absolute path, or a URL. */
  readonly target: string
  readonly isUrl: boolean
  readonly format: Format
  readonly duration: Duration.Duration
}

const SAMPLE = fileURLToPath(new URL("../../samples/settings.json", import.meta.url))

const formatNamed = (name: string): Format | undefined =>
  (["json", "yaml", "toml"] as const).find((format) => format === name.toLowerCase().replace(/^yml$/, "yaml"))

const readDuration = (text: string): Duration.Duration => {
  // The cast is safe: `fromInput` answers `None` for text that is no duration.
  const duration = Duration.fromInput(text as Duration.Input)
  if (duration._tag === "Some" && !Duration.isNegative(duration.value)) return duration.value
  throw new Error(`Invalid --for: ${JSON.stringify(text)}. Write a duration such as --for "10 minutes".`)
}

/** Throws an error whose message is for the user. */
export const readArguments = (args: Array<string>): Arguments | "help" => {
  const { positionals, values } = parseArgs({
    args,
    allowPositionals: true,
    options: { for: { type: "string" }, format: { type: "string" }, help: { type: "boolean", short: "h" } }
  })
  if (values.help) return "help"
  if (positionals.length > 1) throw new Error('Give one file or URL, and put a duration in quotes: --for "10 minutes".')

  const [given = SAMPLE] = positionals
  const isUrl = /^https?:\/\//i.test(given)
  const extension = extname(isUrl ? given.replace(/[?#].*/, "") : given).slice(1)
  const format = values.format === undefined ? (formatNamed(extension) ?? "json") : formatNamed(values.format)
  if (format === undefined)
    throw new Error(`Invalid --format: ${JSON.stringify(values.format)}. Give json, yaml or toml.`)

  // npm runs a script in the package's folder, and says in INIT_CWD where the command was typed.
  const target = isUrl ? given : resolve(process.env["INIT_CWD"] ?? "", given)
  return { target, isUrl, format, duration: readDuration(values.for ?? "Infinity") }
}
