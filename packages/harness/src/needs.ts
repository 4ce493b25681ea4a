// What some tests need and a machine may lack. A test names its need as a Vitest tag, `it("…", { tags: ["nginx"] }, …)`,
// or for its whole file in a comment, `// @module-tag postgres`. It is skipped where the need is not met, unless
// REQUIRE_ALL is set.
import { onPath } from "./path.ts"
import { ownPostgres } from "./postgres/programs.ts"

interface Need {
  readonly title: string
  /** The Debian package that meets it. */
  readonly debian?: string
  /** The program's path, or whatever else shows that the need is met. */
  readonly find: () => string | undefined
}

export const NEEDS = {
  postgres: { title: "PostgreSQL", debian: "postgresql", find: () => ownPostgres() ?? onPath("micromamba") },
  pgbouncer: { title: "PgBouncer", debian: "pgbouncer", find: () => onPath("pgbouncer") },
  chromium: {
    title: "Chromium",
    debian: "chromium",
    find: () => process.env["CHROMIUM"] || onPath("chromium", "chromium-browser", "google-chrome")
  },
  firefox: { title: "Firefox", debian: "firefox-esr", find: () => onPath("firefox-esr", "firefox") },
  nginx: { title: "nginx", debian: "nginx-light", find: () => onPath("nginx") },
  apache: { title: "Apache", debian: "apache2-bin", find: () => onPath("apache2") },
  caddy: { title: "Caddy", debian: "caddy", find: () => onPath("caddy") },
  promtool: { title: "promtool", debian: "prometheus", find: () => onPath("promtool") },
  // These install everything several times over, so they run only when asked for.
  package: { title: "the package checks", find: () => (process.env["CHECK_PACKAGE"] === "1" ? "asked" : undefined) }
} satisfies Record<string, Need>

export type Name = keyof typeof NEEDS

export const isSkipped = (name: Name): boolean => process.env["REQUIRE_ALL"] !== "1" && NEEDS[name].find() === undefined

/** The path of a program. Call it inside a test that has the tag, since a skipped file is still loaded. */
export const program = (name: Exclude<Name, "postgres" | "package">): string => {
  const { debian, find, title } = NEEDS[name]
  const path = find()
  if (path === undefined) throw new Error(`This test needs ${title}. Install it: "apt-get install ${debian}".`)
  return path
}
