// A buffered sender in plain promises. It sends its events in batches, and the last of them at SIGTERM or Ctrl-C.
//
//   npm run demo:sender    sends to a collector on loopback that it starts
//
// The environment may set COLLECTOR (a URL to send to instead) and SEND_EVERY (in milliseconds).
import { Cadence, PollingPromise, Shutdown } from "effect-polling"
import { startCollector } from "effect-polling-harness/standIns/collector"

const collector = process.env["COLLECTOR"] ?? (await startCollector((events) => console.log(`received ${events}`))).url

const BATCH = 100
const buffer: Array<number> = []

/** Sends one batch, and gives its size. */
const send = async (signal: AbortSignal): Promise<number> => {
  const batch = buffer.slice(0, BATCH)
  if (batch.length === 0) return 0
  const response = await fetch(collector, { method: "POST", body: JSON.stringify(batch), signal })
  if (!response.ok) throw new Error(`The collector answered ${response.status}`)
  // Only now, so that a batch that failed is sent again.
  buffer.splice(0, batch.length)
  return batch.length
}

// Not the run's `signal`: that aborts at the stop, and a batch that had arrived would be sent a second time.
const sender = PollingPromise.start(({ cutOff }) => send(cutOff), {
  name: "sender",
  schedule: Cadence.drain(Number(process.env["SEND_EVERY"] ?? 2000), (sent) => sent === BATCH),
  timeout: "4 seconds",
  shutdown: Shutdown.flushWithin("10 seconds")
})

// Stands in for the application.
let events = 0
const application = setInterval(() => {
  buffer.push(++events)
  console.log(`recorded ${events}`)
}, 300)

// Not `once`: under npm, Ctrl-C comes from the terminal and again from npm, and the second must not kill the last run.
await new Promise((resolve) => process.on("SIGTERM", resolve).on("SIGINT", resolve))

clearInterval(application)
await sender.cancel()
console.log(`Stopped, with ${buffer.length} of ${events} events unsent`)
process.exitCode = buffer.length === 0 ? 0 : 1
