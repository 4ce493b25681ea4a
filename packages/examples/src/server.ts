// An HTTP server whose configuration is a file that can be edited while it runs.
//
//   GET /         the greeting from the file
//   GET /health   the health report as JSON, with 503 once no load has succeeded for MAX_AGE
//   GET /metrics  the polling task's metrics, for Prometheus
//
// The environment may set SETTINGS (the file), HOST, PORT, POLL_EVERY and MAX_AGE.
import { NodeFileSystem, NodeHttpServer, NodeRuntime } from "@effect/platform-node"
import { Cause, Config, Context, Duration, Effect, Exit, Layer, Runtime, Schema } from "effect"
import { PolledValue, PollingRegistry, Shutdown } from "effect-polling"
import * as FileSource from "effect-polling/FileSource"
import { HttpRouter, HttpServerResponse } from "effect/http"
import { PrometheusMetrics } from "effect/observability"
import { createServer } from "node:http"
import { fileURLToPath } from "node:url"

const SAMPLE = fileURLToPath(new URL("../samples/settings.json", import.meta.url))

const Content = Schema.Struct({ greeting: Schema.String })

class Settings extends Context.Service<Settings, PolledValue.PolledValue<typeof Content.Type>>()("Settings") {
  static readonly layer = Layer.effect(
    Settings,
    Effect.gen(function* () {
      const path = yield* Config.String("SETTINGS").pipe(Config.withDefault(SAMPLE))
      return yield* PolledValue.make(FileSource.json(path, Content), {
        name: "settings",
        schedule: yield* Config.Duration("POLL_EVERY").pipe(Config.withDefault(Duration.seconds(2))),
        maxAge: yield* Config.Duration("MAX_AGE").pipe(Config.withDefault(Duration.seconds(30))),
        shutdown: Shutdown.waitWithin("5 seconds")
      })
    })
  ).pipe(Layer.provide(NodeFileSystem.layer))
}

// It looks only at what requests need, so that a job which is added later cannot take the server out of service.
const health = Effect.map(PollingRegistry.report, (report) => {
  const ready = report.tasks.some(({ healthy, name }) => name === "settings" && healthy)
  return HttpServerResponse.jsonUnsafe(report, { status: ready ? 200 : 503 })
})

const Routes = HttpRouter.use(
  Effect.fnUntraced(function* (router) {
    const greeting = PolledValue.get(yield* Settings).pipe(
      Effect.map((content) => HttpServerResponse.text(`${content.greeting}\n`)),
      // The error's message names the file, which is for the log and not for clients.
      Effect.catchTag("Stale", () => Effect.succeed(HttpServerResponse.text("stale\n", { status: 503 })))
    )
    yield* router.add("GET", "/", greeting)
    yield* router.add("GET", "/health", health)
  })
)

const Listener = NodeHttpServer.layerConfig(createServer, {
  host: Config.String("HOST").pipe(Config.withDefault("127.0.0.1")),
  port: Config.Int("PORT").pipe(Config.withDefault(3000))
})

// The port opens after the first load, and closes before polling stops.
const Server = HttpRouter.serve(Layer.merge(Routes, PrometheusMetrics.layerHttp()), { disableLogger: true }).pipe(
  Layer.provide(Listener),
  Layer.provide(Settings.layer)
)

NodeRuntime.runMain(Layer.launch(Server).pipe(Effect.onInterrupt(() => Effect.log("Stopped"))), {
  // A stop that was asked for is a success, where the default would exit with 130.
  teardown: (exit, onExit) =>
    Exit.isFailure(exit) && Cause.hasInterruptsOnly(exit.cause) ? onExit(0) : Runtime.defaultTeardown(exit, onExit)
})
