// A buffered sender in plain promises. It sends its events in batches, and the last of them at SIGTERM or Ctrl-C.
//
//   npm run demo:sender    sends to a collector on loopback that it starts
//
// The environment may set COLLECTOR (a URL to send to instead) and SEND_EVERY (in milliseconds).
import { PollingPromise, Shutdown } from "effect-polling"
import { startCollector } from "effect-polling-harness/standIns/collector"

const collector = process.env["COLLECTOR"] ?? (await startCollector((events) => console.log(`received ${events}`))).url

const buffer: Array<number> = []

const send = async (): Promise<void> => {
  const count = buffer.length
  if (count === 0) return
  // Not the run's own signal: that aborts at the stop, and a batch that had arrived would be sent a second time.
  const signal = AbortSignal.timeout(4000)
  const response = await fetch(collector, { method: "POST", body: JSON.stringify(buffer), signal })
  if (!response.ok) throw new Error(`The collector answered ${response.status}`)
  // Only now, so that a failed batch goes with the next one.
  buffer.splice(0, count)
}

const sender = PollingPromise.start(send, {
  name: "sender",
  schedule: Number(process.env["SEND_EVERY"] ?? 2000),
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
