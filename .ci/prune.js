// Removes from dist/ whatever has no source, since tsc leaves the output of a file that was renamed or deleted. The rest
// stays in place, so that a build does not pull files from under a program that runs. It runs on plain Node 20.
import { existsSync, readdirSync, rmSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"

const prune = (dist, src) => {
  for (const entry of readdirSync(dist, { withFileTypes: true })) {
    const output = join(dist, entry.name)
    const source = join(src, entry.name.replace(/\.(js|d\.ts)(\.map)?$/, ".ts"))
    if (!existsSync(source)) rmSync(output, { recursive: true, force: true })
    else if (entry.isDirectory()) prune(output, source)
  }
}

const inPackage = (folder) => fileURLToPath(new URL(`../packages/polling/${folder}`, import.meta.url))

if (existsSync(inPackage("dist"))) prune(inPackage("dist"), inPackage("src"))
