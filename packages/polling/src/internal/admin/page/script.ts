// What the page does with JavaScript: it keeps itself fresh, gives commands in place, and shows the reader's zone.
// The server renders everything, so the script only fetches the same page again and carries over what has changed.

export const SCRIPT = `
const part = (name, page = document) => page.getElementById("polling-" + name)
const live = part("live")
live.parentNode.hidden = false

const here = new URL(location.origin + location.pathname + location.search)
if (here.searchParams.has("done")) {
  for (const field of ["done", "at"]) here.searchParams.delete(field)
  history.replaceState(null, "", here.search || "?")
}

const zone = new Intl.DateTimeFormat(undefined, { timeZoneName: "short" })
const localize = (page) => {
  for (const element of page.querySelectorAll("time")) {
    const time = new Date(element.dateTime)
    const wall = new Date(time - time.getTimezoneOffset() * 60000).toJSON()
    if (wall === null) continue
    const name = zone.formatToParts(time).find(({ type }) => type === "timeZoneName").value
    element.title = element.textContent
    element.textContent = wall.replace("T", " ").slice(0, -5) + " " + name
  }
}
localize(document)

// A node is kept only for the same thing, so that a button never comes to mean another task under the focus.
const identity = (node) => node.dataset?.id ?? node.getAttribute?.("href") ?? ""
const patch = (old, next) => {
  if (old.nodeName !== next.nodeName || identity(old) !== identity(next)) return old.replaceWith(next)
  if (old.isEqualNode(next)) return
  if (old.nodeType !== Node.ELEMENT_NODE) return void (old.nodeValue = next.nodeValue)
  for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name)
  for (const { name, value } of next.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value)
  const [olds, nexts] = [[...old.childNodes], [...next.childNodes]]
  nexts.forEach((child, index) => (index < olds.length ? patch(olds[index], child) : old.append(child)))
  for (const child of olds.slice(nexts.length)) child.remove()
}

const show = (page) => {
  const focused = document.activeElement
  for (const name of ["main", "as-of"]) patch(part(name), part(name, page))
  document.title = page.title
  part("stale").textContent = ""
  if (focused.isConnected) return
  const controls = [...part("main").querySelectorAll("a, button, input")]
  controls.find((control) => identity(control) === identity(focused))?.focus({ preventScroll: true })
}

const load = async (options) => {
  const response = await fetch(here, { ...options, signal: AbortSignal.timeout(20000) }).catch(() => {
    throw new Error("The server does not answer.")
  })
  const page = new DOMParser().parseFromString(await response.text(), "text/html")
  if (part("main", page) === null) throw new Error("The server answered with status " + response.status + ".")
  localize(page)
  return page
}

// An answer is dropped if a later request has been made, or while the reader is pressing or selecting something.
let [latest, pressing, timer, fading, sending] = [0, false]
addEventListener("pointerdown", (event) => (pressing = event.button === 0))
for (const type of ["pointerup", "pointercancel", "blur"]) addEventListener(type, () => (pressing = false))

const refreshIn = (millis) => {
  clearTimeout(timer)
  timer = setTimeout(refresh, millis)
}
const refresh = async () => {
  if (!live.checked || document.hidden || sending) return
  const request = ++latest
  try {
    const page = await load()
    if (request === latest && !pressing && getSelection().type !== "Range") show(page)
  } catch (error) {
    const warning = "This page is out of date. " + error.message
    if (request === latest && part("stale").textContent !== warning) part("stale").textContent = warning
  }
  if (request === latest) refreshIn(5000)
}
live.addEventListener("change", refresh)
document.addEventListener("visibilitychange", refresh)
refreshIn(5000)

addEventListener("submit", async (event) => {
  if (event.target.method !== "post") return
  event.preventDefault()
  if (sending) return
  sending = true
  latest++
  clearTimeout(fading)
  const notice = part("notice")
  notice.textContent = "Sending…"
  try {
    const page = await load({ method: "POST", body: new URLSearchParams(new FormData(event.target)) })
    const refusal = part("refusal", page)
    if (refusal !== null) throw new Error(refusal.textContent)
    show(page)
    notice.replaceChildren(...part("notice", page).childNodes)
    fading = setTimeout(() => notice.replaceChildren(), 15000)
  } catch (error) {
    notice.textContent = "The command was not confirmed. " + error.message
  }
  sending = false
  refreshIn(1000)
})
`
