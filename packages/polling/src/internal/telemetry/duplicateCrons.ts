// Two live tasks with one name and one cron do each night twice. That is mostly a layer that was built twice.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { show } from "../options/show.ts"
import { log } from "./logs.ts"

/** The crons of the listed tasks, by name. A name is forgotten with its last task. */
export class Crons {
  private readonly byName: Map<string, { readonly counts: Map<string, number>; warned: boolean }> = new Map()

  add(context: Context.Context<never>, name: string, cron: string): void {
    const ofName = this.byName.get(name) ?? { counts: new Map<string, number>(), warned: false }
    const others = ofName.counts.get(cron) ?? 0
    ofName.counts.set(cron, others + 1)
    this.byName.set(name, ofName)
    if (others === 0 || ofName.warned) return
    ofName.warned = true
    const line = `Polling has two tasks named ${show(name)} on the cron ${show(cron)}, so each match runs twice.`
    log(context, Effect.logWarning(`${line} Start it once, or give each task a name of its own.`))
  }

  remove(name: string, cron: string): void {
    const counts = this.byName.get(name)?.counts
    const others = (counts?.get(cron) ?? 1) - 1
    if (others > 0) counts?.set(cron, others)
    else if (counts?.delete(cron) && counts.size === 0) this.byName.delete(name)
  }
}

/** The cron with which a schedule's words begin, if they do: five or six fields or a nickname, and the zone. */
export const cronIn = (words: string | undefined): string | undefined =>
  /^(?:[\d*@]|CRON_TZ=|TZ=).*?(?=, |$)/.exec(words ?? "")?.[0]
