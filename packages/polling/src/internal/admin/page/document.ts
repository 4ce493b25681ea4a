// The document around a view, and the policy that lets nothing else run in it.
import * as Effect from "effect/Effect"
import * as Base64 from "effect/encoding/Base64"
import { label, Markup, markup, type Part } from "./markup.ts"
import { linkTo, type PageQuery } from "./query.ts"
import { SCRIPT } from "./script.ts"
import { STYLE } from "./style.ts"
import { timeElement } from "./format.ts"

export interface Content {
  readonly title: string
  readonly main: Markup
  /** The default is 200. */
  readonly status?: number
}

const hashOf = async (text: string): Promise<string> =>
  `'sha256-${Base64.encode(new Uint8Array(await crypto.subtle.digest("SHA-256", new TextEncoder().encode(text))))}'`

export const contentSecurityPolicy: Effect.Effect<string> = Effect.promise(async () =>
  [
    "default-src 'none'",
    `script-src ${await hashOf(SCRIPT)}`,
    `style-src ${await hashOf(STYLE)}`,
    // For the empty icon, without which the browser would ask the application for one.
    "img-src data:",
    "connect-src 'self'",
    "form-action 'self'",
    "base-uri 'none'",
    "frame-ancestors 'none'"
  ].join("; ")
)

interface DocumentParts {
  readonly query: PageQuery
  readonly now?: number
  readonly notice?: Part
}

export const renderDocument = (
  { main, title }: Content,
  { notice, now, query: { key, name } }: DocumentParts
): string =>
  markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title} · Polling</title><link rel="icon" href="data:,"><style>${new Markup(STYLE)}</style></head>
<body${!!notice && markup` class="after-command"`}><header><nav aria-label="Where you are"><a href="?">Polling</a>${
    name !== undefined && markup` / <a href="${linkTo({ name })}">${label(name)}</a>`
  }${key !== undefined && markup` / ${label(key)}`}</nav>
<span id="polling-as-of">${now !== undefined && markup`As of ${timeElement(now)}`}</span>
<label hidden><input type="checkbox" id="polling-live" checked> Keep fresh</label></header>
<main id="polling-main" tabindex="-1">${main}</main>
<footer><p id="polling-stale" role="alert"></p><p id="polling-held" aria-live="polite"></p>
<div id="polling-notice" role="status">${!!notice && markup`<p>${notice}</p>`}</div></footer>
<script type="module">${new Markup(SCRIPT)}</script></body></html>`.html
