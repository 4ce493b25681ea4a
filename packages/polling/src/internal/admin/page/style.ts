// The page's one style sheet.

export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f5f6f8; --card: #fff; --line: #dde1e7; --edge: #858e9b; --text: #1a2029; --soft: #58616e; --link: #1c56c4;
  --good: #17753c; --warn: #8f5400; --bad: #bd2222; --bar: #4ba672;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #101318; --card: #191d24; --line: #2d343f; --edge: #667181; --text: #e7eaef; --soft: #9fa9b7; --link: #8ab4ff;
    --good: #5ccb8a; --warn: #efb24f; --bad: #ff8a84; --bar: #3b9563;
  }
}
.good { --tone: var(--good) } .warn { --tone: var(--warn) } .bad { --tone: var(--bad) }
.calm { --tone: var(--soft) } .busy { --tone: var(--link) }

* { box-sizing: border-box }
html { scroll-padding: 4rem }
body {
  max-width: 80rem; margin: 0 auto; padding: 0 1.5rem 2rem; background: var(--page); color: var(--text);
  font: 0.875rem/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums;
}
bdi, samp, p, dd, small { overflow-wrap: anywhere }
a { color: var(--link); text-underline-offset: 0.2em; text-decoration-thickness: 1px }
:focus-visible { outline: 2px solid var(--link); outline-offset: 2px }
main:focus-visible { outline: 0 }
small { display: block; color: var(--soft); font-size: 0.75rem; font-weight: 400 }
samp {
  display: block; max-height: 11em; overflow-y: auto;
  font: 0.8125rem/1.45 ui-monospace, monospace; white-space: pre-wrap; unicode-bidi: plaintext;
}
time, .phrase { display: inline-block }
.none { color: var(--soft) }

header {
  display: flex; flex-wrap: wrap; gap: 0.25rem 1.25rem; align-items: center; padding: 0.875rem 0;
  border-bottom: 1px solid var(--line); color: var(--soft); font-size: 0.8125rem;
}
header nav { margin-right: auto; font-size: 0.9375rem; font-weight: 600 }
header a:not(:hover), th a:not(:hover) { text-decoration: none }
header input { margin: 0 0.125rem 0 0; vertical-align: -0.125rem }
h1 { display: flex; gap: 0.625rem; align-items: center; margin: 1.5rem 0 1.125rem; font-size: 1.5rem; line-height: 1.2 }
h1 bdi { max-height: 6.1em; padding-block: 0.1em; overflow-y: auto }
h2 { margin: 1.75rem 0 0.75rem; font-size: 1.0625rem }
.top { display: flex; flex-wrap: wrap; gap: 0.625rem 1rem; align-items: center; margin: 1.5rem 0 0.875rem }
.top h1, .top h2 { margin: 0 }
.top > form, .top > .commands { margin-left: auto }

.icon { flex: none; width: 1.1em; height: 1.1em; fill: var(--tone) }
.icon path { fill: none; stroke: var(--card); stroke-width: 1.8; stroke-linecap: round; stroke-linejoin: round }
.badge { display: inline-flex; gap: 0.4em; align-items: center; color: var(--tone); font-weight: 600; vertical-align: top }
.strip { display: block; width: 10rem; max-width: 100%; height: 1.875rem; margin-bottom: 0.125rem }
.strip .floor { stroke: var(--line) }
.strip .success { fill: var(--bar) }
.strip .failure { fill: var(--bad) }
.strip .failure path { stroke: var(--bad); stroke-width: 1.4; stroke-linecap: round }
.strip .stopped { fill: transparent; stroke: var(--soft) }

table, dl { width: 100%; margin: 0; border: 1px solid var(--line); border-radius: 0.5rem; background: var(--card) }
table { border-spacing: 0; table-layout: fixed }
[data-label="State"], [data-label="Outcome"], [data-label="Took"] { width: 8.25rem }
[data-label="Commands"] { width: 13.75rem }
th, td { padding: 0.625rem 0.75rem; text-align: left; vertical-align: top }
thead th, dt { color: var(--soft); font-size: 0.75rem; font-weight: 600 }
tbody th { font-weight: 600 }
tbody tr:first-child > * { border-top: 1px solid var(--line) }
.why td { padding-top: 0 }
dl { display: flex; flex-wrap: wrap; gap: 0.875rem 3rem; padding: 0.875rem 1rem }
dd { margin: 0.125rem 0 0 }

.trouble, .reason { display: flex; gap: 0.5rem 1rem; align-items: center; justify-content: space-between }
.trouble, .reason {
  padding: 0.5rem 0.75rem; border-radius: 0.375rem;
  background: color-mix(in srgb, var(--tone, var(--soft)) 8%, var(--card));
}
.trouble { border: 1px solid color-mix(in srgb, var(--tone) 35%, var(--card)) }
.trouble > div { display: grid; flex: 1; gap: 0.25rem; min-width: 0 }
.why .trouble + .trouble { margin-top: 0.375rem }
.trouble p { margin: 0 }
main > div > .trouble { margin-bottom: 0.875rem; padding: 0.75rem 1rem }
.reason > * { flex: none }
.reason > samp { flex: 1 }

button, input[name="key"] {
  padding: 0.3125rem 0.625rem; border: 1px solid var(--edge); border-radius: 0.375rem; background: var(--card);
  color: inherit; font: inherit; font-size: 0.8125rem;
}
button { cursor: pointer; white-space: nowrap }
button:hover { border-color: var(--link); color: var(--link) }
.commands { display: flex; gap: 0.375rem }
.question { gap: 1rem; align-items: center }
/* Without JavaScript, the second click of a double click may come after this page has loaded. */
.after-command .pause, .after-command .resume { animation: settle 0.5s step-end }
@keyframes settle { from { pointer-events: none } }
.commands button { min-width: 5.5rem; padding-inline: 0.375rem }
input[name="key"] { width: 10rem; margin-left: 0.25rem }
.tabs, .pager { display: flex; flex-wrap: wrap; gap: 0 1rem }
.tabs [aria-current="true"] { color: inherit; font-weight: 600; text-decoration: none }
.pager { justify-content: flex-end; margin-top: 0.75rem }

footer { position: sticky; bottom: 1rem; pointer-events: none }
footer p { width: fit-content; margin: 0 auto }
footer p:not(:empty) {
  margin-top: 0.5rem; padding: 0.625rem 1rem; border-radius: 0.5rem; background: var(--text); color: var(--page);
}
footer button { margin-left: 0.5rem; color: var(--text); pointer-events: auto }
footer .stays:has(button), #polling-stale:not(:empty) { background: var(--bad); font-weight: 600; pointer-events: auto }

@media (max-width: 66rem) {
  body { padding: 0 0.75rem 1.5rem }
  h1 { font-size: 1.25rem }
  th, td { display: block }
  table {
    display: grid; grid-template-columns: repeat(auto-fill, minmax(min(21rem, 100%), 1fr)); gap: 0.625rem;
    border: 0; background: none;
  }
  thead { display: none }
  tbody {
    display: flex; flex-direction: column; padding: 0.625rem 0.75rem;
    border: 1px solid var(--line); border-radius: 0.5rem; background: var(--card);
  }
  tbody tr { display: contents }
  tbody tr:first-child > * { border: 0 }
  tbody th, td, .why td { padding: 0.25rem 0 }
  tbody th, td[data-label="State"] { order: -2 }
  tbody:has([data-label="State"]) .why td { order: -1 }
  td[data-label] { display: grid; grid-template-columns: 6.25rem minmax(0, 1fr); width: auto }
  td[data-label]::before { content: attr(data-label); color: var(--soft) }
  dl { gap: 0.75rem 1.5rem }
  .trouble, .reason { flex-direction: column; align-items: flex-start }
  .trouble > div, .reason > samp { flex: none; width: 100% }
  .tabs a, .pager a, .question a { display: flex; align-items: center; min-height: 2.75rem }
  .top > form, .top > .commands { flex-basis: 100%; flex-wrap: wrap; margin-left: 0 }
  button, input[name="key"] { min-height: 2.75rem }
  input[name="key"] { font-size: 1rem }
}
@media (max-width: 36rem) {
  header nav { flex-basis: 100% }
  header label { margin-left: auto }
}
`
