import { existsSync } from "node:fs"
import { delimiter, join } from "node:path"

export const PATH: ReadonlyArray<string> = (process.env["PATH"] ?? "")
  .split(delimiter)
  .filter((folder) => folder !== "")

export const fileOf = (folder: string, program: string): string =>
  join(folder, process.platform === "win32" ? `${program}.exe` : program)

/** The first of these programs that the machine has. Debian keeps servers in /usr/sbin, off a user's PATH. */
export const onPath = (...programs: ReadonlyArray<string>): string | undefined =>
  programs.flatMap((program) => [...PATH, "/usr/sbin"].map((folder) => fileOf(folder, program))).find(existsSync)
