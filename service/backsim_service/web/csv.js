// A result's summaries as one table for a spreadsheet.
const SERIES = ["states", "observations", "predictions"];

export function asCsv(result) {
  const { parameters = {}, forecast = {} } = result;
  const rows = [
    ...Object.entries(parameters).map(([name, own]) => ({ table: "parameters", name, ...flat(own) })),
    ...SERIES.flatMap((table) => byTime(table, result[table], result.time)),
    ...byTime("forecast", { ...forecast.states, ...forecast.observations }, forecast.time),
  ];
  if ("log_likelihood" in result) {
    const { log_likelihood: estimate, log_likelihood_se: mcse } = result;
    rows.push({ table: "log_likelihood", estimate, mcse });
  }
  const headings = [...new Set(["table", "name", "time", ...rows.flatMap(Object.keys)])];
  const lines = [headings, ...rows.map((row) => headings.map((heading) => row[heading]))];
  return lines.map((cells) => `${cells.map(written).join(",")}\r\n`).join("");
}

/** Each quantile gets a column of its own, headed by its percentage. */
function flat({ quantiles = {}, ...rest }) {
  const shares = Object.entries(quantiles).map(([level, value]) => [`${(1000 * level) / 10}%`, value]);
  return { ...rest, ...Object.fromEntries(shares) };
}

function byTime(table, series = {}, times = []) {
  return Object.entries(series).flatMap(([name, summary]) => {
    const columns = Object.entries(flat(summary));
    const at = (row) => Object.fromEntries(columns.map(([key, values]) => [key, values[row]]));
    return times.map((time, row) => ({ table, name, time, ...at(row) }));
  });
}

/** A spreadsheet would run text that starts as a formula does. */
function written(cell) {
  if (typeof cell !== "string") return cell ?? "";
  const inert = /^ *[-+=@\t\r]/.test(cell) ? `'${cell}` : cell;
  return /[",\r\n]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}
