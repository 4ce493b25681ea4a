// CPU per run and heap per task of one scenario, as two panels of bars in an SVG.
import { figure, median, type Result, type Sample, title } from "./sample.ts"

const [LABELS, PANEL, BAR, ROW, TOP] = [160, 290, 220, 26, 64]

const panels: ReadonlyArray<readonly [heading: string, field: keyof Sample]> = [
  ["CPU per run, µs", "cpuPerRun"],
  ["Heap per task, bytes", "heapPerTask"]
]

const text = (x: number, y: number, content: string, attributes: string = ""): string =>
  `<text x="${x}" y="${y}" ${attributes}>${content}</text>`

export const chart = (result: Result): string => {
  const names = Array.from(result.samples.keys())
  const [width, height] = [LABELS + PANEL * panels.length, TOP + ROW * names.length + 8]
  const bars = panels.flatMap(([heading, field], panel) => {
    const x = LABELS + panel * PANEL
    const longest = Math.max(...names.map((name) => median(result, name, field)))
    const rows = names.flatMap((name, row) => {
      const [value, y] = [median(result, name, field), TOP + row * ROW]
      const length = Math.max(1, Math.round((BAR * value) / longest))
      const fill = name.startsWith("Poll") ? "#1f6feb" : "#8c959f"
      return [
        `<rect x="${x}" y="${y}" width="${length}" height="16" fill="${fill}"/>`,
        text(x + length + 6, y + 13, figure(value))
      ]
    })
    return [text(x, TOP - 12, heading, 'font-weight="bold"'), ...rows]
  })
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" font-family="sans-serif" font-size="13" fill="#1f2328">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    text(10, 24, `${title(result.scenario)}. Shorter is better.`, 'font-size="15"'),
    ...names.map((name, row) => text(LABELS - 8, TOP + row * ROW + 13, name, 'text-anchor="end"')),
    ...bars,
    "</svg>\n"
  ].join("\n")
}
