// Builds the released commit from the repository's history, beside the present build.
import { execFileSync } from "node:child_process"
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"

/** Version 0.1.0. */
const COMMIT = "6b2b77cb08c22fef52f545f920ac0d007725022d"

const root = fileURLToPath(new URL("../../..", import.meta.url))

const archive = () => {
  const paths = ["tsconfig.base.json", "packages/polling", "packages/examples/package.json", "packages/examples/src"]
  try {
    return execFileSync("git", ["archive", COMMIT, ...paths], { cwd: root, maxBuffer: 2 ** 26, stdio: "pipe" })
  } catch (cause) {
    const needs = `This test builds the released commit ${COMMIT}, so it needs git and the repository's history.`
    throw new Error(`${needs} Use a full clone, or run "git fetch --unshallow" in a shallow one.`, { cause })
  }
}

/** The path of the released replica.ts, which imports the released package. It is built once, and kept in .tmp/. */
export const releasedReplica = () => {
  const folder = join(root, ".tmp", `released-${COMMIT.slice(0, 7)}`)
  if (!existsSync(folder)) {
    const input = archive()
    mkdirSync(join(root, ".tmp"), { recursive: true })
    // Under another name until it is whole, so that a build which is cut off is never used.
    const draft = mkdtempSync(`${folder}-`)
    try {
      execFileSync("tar", ["-x"], { cwd: draft, input })
      const tsc = join(root, "node_modules/typescript/bin/tsc")
      execFileSync(process.execPath, [tsc, "-p", "packages/polling", "--noCheck"], { cwd: draft, stdio: "inherit" })
      mkdirSync(join(draft, "node_modules"))
      symlinkSync(join(folder, "packages/polling"), join(draft, "node_modules/effect-polling"), "junction")
      renameSync(draft, folder)
    } finally {
      rmSync(draft, { recursive: true, force: true })
    }
  }
  return join(folder, "packages/examples/src/cluster/replica.ts")
}
