// What the page does with JavaScript: it keeps itself fresh, gives commands in place, and shows the reader's zone.
// The server renders everything, so the script only fetches the same page again and carries over what has changed.

export const SCRIPT = `
const part = (name, page = document) => page.getElementById("polling-" + name)
const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis))
const live = part("live")
live.parentNode.hidden = false

const here = new URL(location.origin + location.pathname + location.search)
if (here.searchParams.has("done")) {
  for (const field of ["done", "at", "added"]) here.searchParams.delete(field)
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

const load = async (options) => {
  const response = await fetch(here, { ...options, signal: AbortSignal.timeout(20000) }).catch(() => {
    throw new Error("The server does not answer.")
  })
  const page = new DOMParser().parseFromString(await response.text(), "text/html")
  if (part("main", page) === null) throw new Error("The server answered with status " + response.status + ".")
  localize(page)
  return page
}

// ── Showing a new page ──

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

// While the pointer is over the list of tasks, its rows keep their order.
const keepOrder = (page) => {
  const order = Array.from(document.querySelectorAll("[aria-label=Tasks]:hover tbody"), identity)
  const table = page.querySelector("[aria-label=Tasks]")
  const place = (row) => order.indexOf(identity(row)) + 1 || order.length + 1
  table?.append(...[...table.tBodies].sort((a, b) => place(a) - place(b)))
}

// Gives the function that puts the focus back: on the same control, on a new one of its kind, or else on its row.
const keepFocus = () => {
  const all = (selector, within = part("main")) => [...within.querySelectorAll(selector)]
  const focused = document.activeElement
  const [row, section, before] = [focused.closest("tbody"), focused.closest("main > *"), all("button").map(identity)]
  const isSuccessor = (button) => button.dataset.like === focused.dataset.like && !before.includes(identity(button))
  return () => {
    if (focused.isConnected) return
    const sameRow = row && all("tbody").find((other) => identity(other) === identity(row))
    const near = sameRow ?? (section?.isConnected ? section : part("main"))
    const next =
      all("a, button, input", near).find((control) => identity(control) === identity(focused)) ??
      all("button[data-like]", near).find(isSuccessor) ??
      sameRow?.querySelector("a") ??
      part("main")
    next.focus({ preventScroll: true })
  }
}

let [pointer, pressing, slidIn] = [[-1, -1], false]
for (const type of ["pointermove", "pointerdown"]) addEventListener(type, ({ x, y }) => (pointer = [x, y]))
addEventListener("pointerdown", (event) => (pressing = event.button === 0))
for (const type of ["pointerup", "pointercancel", "contextmenu", "blur"]) addEventListener(type, () => (pressing = false))
const underPointer = () => document.elementFromPoint(...pointer)?.closest("main button")

// The pressed button may turn into its opposite. If any other moves under the pointer, clicks on it are ignored for a second.
const show = (page, pressed) => {
  const [refocus, aimedAt] = [keepFocus(), underPointer()?.getAttribute("aria-label")]
  keepOrder(page)
  for (const name of ["main", "as-of"]) patch(part(name), part(name, page))
  document.title = page.title
  part("stale").textContent = part("held").textContent = ""
  refocus()
  const button = underPointer()
  if (!button || button.getAttribute("aria-label") === aimedAt || identity(button) === pressed) return
  slidIn = { button, until: performance.now() + 1000 }
}

// ── Keeping fresh ──

// An answer is dropped if a later request has been made, or while the reader is pressing or selecting something.
const sending = new Set()
let [latest, timer] = [0]
const say = (name, text) => part(name).textContent === text || (part(name).textContent = text)
const isSelecting = () => getSelection().type === "Range"

const refreshIn = (millis) => {
  clearTimeout(timer)
  timer = setTimeout(refresh, millis)
}
const refresh = async () => {
  if (!live.checked || document.hidden || sending.size > 0) return
  const request = ++latest
  try {
    const page = await load()
    if (request === latest && isSelecting()) say("held", "The page does not refresh while text is selected.")
    else if (request === latest && !pressing) show(page)
  } catch (error) {
    if (request === latest) say("stale", "This page is out of date. " + error.message)
  }
  if (request === latest) refreshIn(5000)
}
live.addEventListener("change", refresh)
document.addEventListener("visibilitychange", refresh)
document.addEventListener("selectionchange", () => {
  if (isSelecting() || part("held").textContent === "") return
  say("held", "")
  refresh()
})
refreshIn(5000)

// ── Commands ──

// A notice stays until the next press or for 15 seconds, unless it tells of a command that is on its way or has failed.
const notify = (text) => {
  for (const old of part("notice").querySelectorAll("p:not(.stays)")) old.remove()
  return part("notice").appendChild(Object.assign(document.createElement("p"), { textContent: text }))
}
const fade = (notice) => {
  notice.className = ""
  setTimeout(() => notice.remove(), 15000)
}

// The second click of a double click sends no command, and neither does a key that is held down.
addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault())
addEventListener("click", (event) => {
  const button = event.target.closest("main button")
  if (button === null || event.detail === 0) return
  if (event.detail > 1) return event.preventDefault()
  if (button !== slidIn?.button || performance.now() > slidIn.until) return
  event.preventDefault()
  fade(notify("Nothing was sent, since the page changed under the pointer just as you pressed."))
})

// Commands go one after another. For half a second after a press the page stands still, so that a second click which
// the browser counts as a new one meets the same button.
let queue = Promise.resolve()
addEventListener("submit", (event) => {
  const { submitter, target: form } = event
  if (form.method !== "post" || form.closest(".question") !== null) return
  event.preventDefault()
  const body = new URLSearchParams(new FormData(form))
  const [order, what, pressed] = [body.get("order"), submitter.getAttribute("aria-label"), identity(submitter)]
  if (sending.has(order)) return
  sending.add(order)
  latest++
  const [notice, standStill] = [notify("Sending " + what + "…"), sleep(500)]
  notice.className = "stays"
  queue = queue.then(async () => {
    try {
      const page = await load({ method: "POST", body })
      const refusal = part("refusal", page)
      if (refusal !== null) throw new Error(refusal.textContent)
      await standStill
      while (pressing) await sleep(50)
      if (sending.size === 1) show(page, pressed)
      notice.replaceChildren(...(part("notice", page).firstChild?.childNodes ?? ["Sent " + what + "."]))
      fade(notice)
    } catch (error) {
      const close = Object.assign(document.createElement("button"), { textContent: "Close" })
      close.addEventListener("click", () => notice.remove())
      notice.replaceChildren("The command was not confirmed. It was " + what + ". " + error.message + " ", close)
    }
    sending.delete(order)
    refreshIn(1000)
  })
})
`
