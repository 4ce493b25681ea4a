// A browser has a cache of its own, and asks another origin for leave before it sends most headers.

/** A page or a worker. */
export const inBrowser = (): boolean => typeof isSecureContext === "boolean" && typeof location === "object"
