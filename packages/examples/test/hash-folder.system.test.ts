import { createHash } from "node:crypto"
import { mkdirSync, truncateSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { assert, it } from "vitest"
import { launch, makeFolder } from "./support.ts"

const sha256 = (text: string) => createHash("sha256").update(text).digest("hex")

it("hash-folder.ts prints the folder's digest, and a new one when a file is added", async () => {
  const folder = makeFolder()
  writeFileSync(join(folder, "a.txt"), "one")
  const { waitFor } = launch("hash-folder.ts", [folder])
  const first = `${sha256("one")}  a.txt\n`
  await waitFor(new RegExp(`${sha256(first)} \\(files: 1\\)`))

  mkdirSync(join(folder, "b"))
  writeFileSync(join(folder, "b", "c.txt"), "two")
  await waitFor(new RegExp(`${sha256(`${first}${sha256("two")}  ${join("b", "c.txt")}\n`)} \\(files: 2\\)`))
})

it("hash-folder.ts stops cleanly in the middle of a file that would take minutes", async () => {
  const folder = makeFolder()
  // A sparse file, which takes no room on the disk.
  writeFileSync(join(folder, "huge"), "")
  truncateSync(join(folder, "huge"), 2 ** 38)
  const { child, exited, output, waitFor } = launch("hash-folder.ts", [folder])
  await waitFor(/watching/)
  child.kill("SIGINT")
  assert.deepStrictEqual([await exited, output()], [{ code: 130, signal: null }, "watching\nstopped\n"])
})
