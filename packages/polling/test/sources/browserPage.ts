// Runs in the browser, and posts what it saw to the test's server. The page's query names a second origin.
import { Effect, Layer } from "effect"
import { FetchHttpClient, HttpClient, HttpClientRequest } from "effect/http"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue } from "../../src/index.ts"

const other = new URLSearchParams(location.search).get("other")

const threeLoads = (url: string, client: Layer.Layer<HttpClient.HttpClient> = FetchHttpClient.layer, pause = 0) =>
  Effect.gen(function* () {
    const value = yield* PolledValue.make(HttpSource.text(url), { schedule: "1 hour" })
    const later = Effect.delay(PolledValue.refresh(value), pause)
    return [yield* PolledValue.get(value), yield* later, yield* later]
  }).pipe(Effect.scoped, Effect.provide(client), Effect.runPromise)

const withInit = Layer.provide(
  FetchHttpClient.layer,
  Layer.succeed(FetchHttpClient.RequestInit, { headers: { "x-from": "init" } })
)
const withFetch = Layer.provide(
  FetchHttpClient.layer,
  Layer.succeed(FetchHttpClient.Fetch, ((url, init) =>
    fetch(url, { ...init, headers: { "x-from": "fetch" } })) as typeof fetch)
)

const languages = ["en", "de"]
const changingLanguage = Layer.effect(
  HttpClient.HttpClient,
  HttpClient.HttpClient.useSync(
    HttpClient.mapRequest((request) =>
      HttpClientRequest.setHeader(request, "accept-language", languages.shift() ?? "de")
    )
  )
).pipe(Layer.provide(FetchHttpClient.layer))

const checks = {
  language: () => threeLoads("/dated/language", changingLanguage),
  cached: () => threeLoads("/counter/own"),
  cachedElsewhere: () => threeLoads(`${other}/counter/other`),
  dated: () => threeLoads(`${other}/dated`),
  sameSecond: () => threeLoads("/twice/own", undefined, 1100),
  sameSecondElsewhere: () => threeLoads(`${other}/twice/other`, undefined, 1100),
  init: () => threeLoads("/counter/init", withInit),
  fetch: () => threeLoads("/counter/fetch", withFetch)
}

export const seen = await Promise.all(
  Object.entries(checks).map(async ([name, check]) => [name, await check().catch(String)])
)
await fetch("/report", { method: "POST", body: JSON.stringify(Object.fromEntries(seen)) })
