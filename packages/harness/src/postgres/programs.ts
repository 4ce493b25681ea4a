// Where PostgreSQL's programs come from: this machine's own, or else conda-forge's.
import { spawnSync } from "node:child_process"
import { existsSync, readdirSync } from "node:fs"
import { join } from "node:path"
import { fileOf, PATH } from "../path.ts"

/** Debian and Ubuntu keep each version here, off the PATH. */
const DEBIAN = "/usr/lib/postgresql"

const MISSING =
  'it is not installed. Install it ("apt-get install postgresql", "brew install postgresql") with initdb on the PATH, ' +
  "or install micromamba, which then fetches it from conda-forge."

/** The folder of the machine's own `initdb` and `postgres`. */
export const ownPostgres = (usable: (folder: string) => boolean = () => true): string | undefined => {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).toSorted((a, b) => parseFloat(b) - parseFloat(a)) : []
  return [...PATH, ...versions.map((version) => join(DEBIAN, version, "bin"))].find(
    (folder) => ["initdb", "postgres"].every((name) => existsSync(fileOf(folder, name))) && usable(folder)
  )
}

/** The folder of `initdb` and `postgres`. If the machine has none that is `usable`, they are installed in `prefix`. */
export const postgresPrograms = (prefix: string, usable: (folder: string) => boolean): string => {
  const own = ownPostgres(usable)
  if (own !== undefined) return own

  // Only the first call downloads. Later ones link to the files in micromamba's cache.
  const create = ["create", "--yes", "--quiet", "--prefix", prefix, "--override-channels", "--channel", "conda-forge"]
  const { error, status, stderr } = spawnSync("micromamba", [...create, "postgresql"], { encoding: "utf8" })
  if (error !== undefined) throw new Error(MISSING, { cause: error })
  if (status !== 0) throw new Error(`micromamba could not install it from conda-forge.\n${stderr}`)
  return join(prefix, process.platform === "win32" ? "Library" : "", "bin")
}
