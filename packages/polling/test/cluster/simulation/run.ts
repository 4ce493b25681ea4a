// Plays many histories. It exits 1 at the first that breaks a promise.
//
//   npm run test:simulation [-- --histories 1000000 --from 0]
import { parseArgs } from "node:util"
import { search } from "./history.ts"

const { values } = parseArgs({
  options: { histories: { type: "string", default: "1000000" }, from: { type: "string", default: "0" } }
})
const [histories, from] = [Number(values.histories), Number(values.from)]
if (!(Number.isInteger(histories) && histories > 0 && Number.isInteger(from))) {
  console.error("Give --histories and --from as whole numbers.")
  process.exit(2)
}

for (let done = 0; done < histories;) {
  const count = Math.min(10_000, histories - done)
  const broken = search(from + done, count)
  if (broken !== undefined) {
    console.error(broken)
    process.exit(1)
  }
  console.log(`${(done += count)} histories kept every promise, in ${Math.round(performance.now() / 1000)} s`)
}
