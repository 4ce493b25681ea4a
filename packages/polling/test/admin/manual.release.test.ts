import { assert, it } from "@effect/vitest"
import { ConfigProvider, Effect, Exit, Layer } from "effect"
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { onTestFinished } from "vitest"
import { inRepo } from "../support/exec.ts"
import { isPaused, nightly, scene, serveRoutes } from "./support.ts"

it.effect("the manual's access has a browser ask for the password, and takes only the right one", () =>
  scene(function* () {
    mkdirSync(inRepo(".tmp"), { recursive: true })
    const folder = mkdtempSync(inRepo(".tmp/access-"))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    const [, code] = /```ts file=admin\.ts\n([^]*?)```/.exec(readFileSync(inRepo("docs/operating.md"), "utf8"))
    writeFileSync(join(folder, "admin.ts"), code)
    const { Admin } = yield* Effect.promise(() => import(join(folder, "admin.ts")))
    const serveWith = (POLLING_PASSWORD: string) =>
      serveRoutes(Layer.provide(Admin, ConfigProvider.layer(ConfigProvider.fromEnv({ env: { POLLING_PASSWORD } }))))

    yield* nightly()
    const admin = yield* serveWith("sésame")
    const as = (credential: string) => ({ authorization: `Basic ${Buffer.from(credential).toString("base64")}` })
    for (const wrong of [{}, as("operator:"), as("operator:sésam"), as("other:sésame")]) {
      const { headers, status } = yield* admin.command("pause", { name: "nightly" }, wrong)
      assert.deepStrictEqual([status, headers["www-authenticate"].split(" ")[0]], [401, "Basic"])
    }
    assert.isFalse(yield* isPaused("nightly"))
    assert.strictEqual((yield* admin.command("pause", { name: "nightly" }, as("operator:sésame"))).status, 204)
    assert.isTrue(Exit.isFailure(yield* Effect.exit(serveWith(""))), "an empty password must not start")
  })
)
