// Builds a released commit from the repository's history, beside the present build.
import { execFileSync } from "node:child_process"
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"

const COMMITS = {
  "0.1.0": "6b2b77cb08c22fef52f545f920ac0d007725022d",
  "0.2.0": "ffa31985530c96a27c2e858a7433a0b5f7edf40a",
  "0.3.0": "e3f24f8d49c5e4ebeded2ef96080d3d256709261"
}

export type Release = keyof typeof COMMITS

export const isRelease = (version: string): version is Release => Object.hasOwn(COMMITS, version)

const root = fileURLToPath(new URL("../../..", import.meta.url))

const archive = (commit: string) => {
  const paths = ["tsconfig.base.json", "packages/polling", "packages/examples/package.json", "packages/examples/src"]
  try {
    return execFileSync("git", ["archive", commit, ...paths], { cwd: root, maxBuffer: 2 ** 26, stdio: "pipe" })
  } catch (cause) {
    const needs = `This test builds the released commit ${commit}, so it needs git and the repository's history.`
    throw new Error(`${needs} Use a full clone, or run "git fetch --unshallow" in a shallow one.`, { cause })
  }
}

/** A folder in which "effect-polling" is that release. It is built once, and kept in .tmp/. */
export const releasedBuild = (release: Release): string => {
  const commit = COMMITS[release]
  const folder = join(root, ".tmp", `released-${commit.slice(0, 7)}`)
  if (!existsSync(folder)) {
    const input = archive(commit)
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
    } catch (error) {
      // Another test may have built it meanwhile.
      if (!existsSync(folder)) throw error
    } finally {
      rmSync(draft, { recursive: true, force: true })
    }
  }
  return folder
}

/** The path of that release's own replica.ts, for a fleet. */
export const releasedReplica = (release: Release): string =>
  join(releasedBuild(release), "packages/examples/src/cluster/replica.ts")
