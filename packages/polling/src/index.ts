/**
 * The core modules. They load nothing from `node:`, `effect/http` or `effect/cluster`, so they run in a browser too.
 * The sources and the hosts are imported by name, such as `effect-polling/FileSource`.
 */
export * as Cadence from "./Cadence.ts"
export * as PolledValue from "./PolledValue.ts"
export * as PollingError from "./PollingError.ts"
export * as PollingGroup from "./PollingGroup.ts"
export * as PollingPromise from "./PollingPromise.ts"
export * as PollingRegistry from "./PollingRegistry.ts"
export * as PollingTask from "./PollingTask.ts"
export * as Shutdown from "./Shutdown.ts"
export * as TaskChecker from "./TaskChecker.ts"
