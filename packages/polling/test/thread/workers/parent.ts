// What a test's own process needs to start a thread.
export * as Effect from "effect/Effect"
export * as PollingThread from "../../../src/PollingThread.ts"
export * as Shutdown from "../../../src/Shutdown.ts"
