// `npm start -- FILE`: follows a file or a URL whose content says how often to poll it.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { Cause, Console, Duration, Effect, Exit, Predicate, Schema, Scope, Stream } from "effect"
import { Cadence, PolledValue, Shutdown } from "effect-polling"
import * as FileSource from "effect-polling/FileSource"
import * as HttpSource from "effect-polling/HttpSource"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import { type Arguments, HELP, readArguments } from "./follow/arguments.ts"
import { stopRequested } from "./start/stopRequested.ts"

const READERS = {
  json: { file: FileSource.json, url: HttpSource.json },
  yaml: { file: FileSource.yaml, url: HttpSource.yaml },
  toml: { file: FileSource.toml, url: HttpSource.toml }
}

const rateOf = (content: unknown): unknown =>
  (Predicate.hasProperty(content, "pollingRateSeconds") ? content.pollingRateSeconds : undefined) ?? 10

/** Any object or list. A lone word is refused, because almost any text is valid YAML. */
const Content = Schema.Unknown.check(
  Schema.makeFilter((content) => {
    if (typeof content !== "object" || content === null) return "Expected an object or a list"
    const rate = rateOf(content)
    if (typeof rate === "number" && rate >= 0) return true
    return { path: ["pollingRateSeconds"], issue: "Expected a number of seconds from 0, without quotes" }
  })
)

/** JSON has no infinity, and would print YAML's and TOML's as null. */
const render = (content: unknown): string =>
  JSON.stringify(content, (_, value) => (typeof value === "number" && !Number.isFinite(value) ? `${value}` : value), 2)

const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error))

const follow = Effect.fnUntraced(function* ({ format, isUrl, target }: Arguments) {
  const source = isUrl
    ? Effect.provide(READERS[format].url(target, Content), FetchHttpClient.layer)
    : Effect.provide(READERS[format].file(target, Content), NodeFileSystem.layer)

  const value = yield* PolledValue.make(source, {
    schedule: Cadence.selfUpdating({
      initial: "10 seconds",
      next: (content) => Duration.seconds(Number(rateOf(content))),
      min: "50 millis"
    }),
    shutdown: Shutdown.waitWithin("5 seconds"),
    onFailure: (cause) => Console.error(`Warning: ${messageOf(Cause.squash(cause))} Keeping the last good content.`)
  })

  // A URL's credentials and query stay off the screen.
  const url = isUrl ? new URL(target) : undefined
  const name = url === undefined ? `${target}. Edit it and save` : url.origin + url.pathname
  yield* Console.error(`Following ${name}. Ctrl-C stops.`)
  yield* Effect.forkScoped(
    Stream.runForEach(PolledValue.changes(value), (content) => Console.log(render(content))),
    { startImmediately: true }
  )
})

const main = Effect.gen(function* () {
  const args = yield* Effect.try({ try: () => readArguments(process.argv.slice(2)), catch: (error) => error })
  if (args === "help") return yield* Console.log(HELP)

  const scope = yield* Scope.fork(yield* Effect.scope)
  const following = Effect.andThen(Scope.provide(follow(args), scope), Effect.sleep(args.duration))
  yield* Effect.raceFirst(stopRequested, following)
  const [took] = yield* Effect.timed(Scope.close(scope, Exit.void))
  yield* Console.error(`Stopped in ${Duration.toMillis(took).toFixed(1)} ms.`)
})

await Effect.runPromise(Effect.scoped(main)).catch((error: unknown) => {
  console.error(messageOf(error))
  process.exitCode = 1
})
