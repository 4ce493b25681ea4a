// Times of day as people say them: "every day at 5am", "Mondays at 9:30". They are never read as a schedule, since a
// wrong guess would run at the wrong time. A refusal offers the cron instead.

const DAYS: ReadonlyArray<readonly [spellings: RegExp, weekday: string]> = [
  [/^(day|daily|night|nightly|morning|evening)$/, "*"],
  [/^(week|work)days?$/, "MON-FRI"],
  [/^weekends?$/, "SAT,SUN"],
  [/^mon(days?)?$/, "MON"],
  [/^tue(s|sdays?)?$/, "TUE"],
  [/^wed(nesdays?)?$/, "WED"],
  [/^thu(rs?|rsdays?)?$/, "THU"],
  [/^fri(days?)?$/, "FRI"],
  [/^sat(urdays?)?$/, "SAT"],
  [/^sun(days?)?$/, "SUN"]
]

const TIME = /\b(?:(noon|midnight)|(\d\d?)(?:[:.](\d\d))? ?(?:([ap])\.?m\b\.?)?)(?![\w:])/
const FILLER = /^(every|each|on|at|and|)$/

/** The cron that says the same as the phrase, if every word of it is understood. */
export const cronForPhrase = (text: string): string | undefined => {
  if (text.length > 100) return undefined
  const phrase = text.toLowerCase()
  const [time, named, digits, minute = "0", half] = TIME.exec(phrase) ?? []
  const words = phrase.replace(TIME, " ").split(/[\s,]+/)
  const days = words.filter((word) => !FILLER.test(word)).map((word) => DAYS.find(([day]) => day.test(word))?.[1])
  if (days.includes(undefined)) return undefined
  // "every 5" and "2 day" are lengths of time, and so is "every day".
  const isTime = time !== undefined && (time.trim() !== digits || words.includes("at"))
  if (!isTime && (time !== undefined || days.length === 0 || days.includes("*"))) return undefined

  let hour = named === "noon" ? 12 : Number(digits ?? 0)
  if (hour > (half === undefined ? 23 : 12) || Number(minute) > 59) return undefined
  if (half !== undefined) hour = (hour % 12) + (half === "p" ? 12 : 0)
  else if (hour > 5 && hour < 12 && words.some((word) => /^(evening|night)/.test(word))) hour += 12
  return `${Number(minute)} ${hour} * * ${days.filter((day) => day !== "*").join(",") || "*"}`
}
