// What a job is given beside its data: constants, and covariates with times of their own.
import { get, post, request } from "./api.js";
import { byId, count, make, turns } from "./dom.js";
import { readingQuery, readingSchemas, showOptions } from "./options.js";

const readOptions = showOptions(byId("given-options"), readingSchemas());
const nextCovariates = turns();
let covariates, covariatesFile, readingCovariates, readingConstants;

export const given = {
  onconstants() {},
  oncovariates() {},

  /** Throws if the box does not hold JSON. */
  get constants() {
    const text = byId("constants").value.trim();
    try {
      return text ? JSON.parse(text) : undefined;
    } catch (problem) {
      throw new Error(`Write the constants as JSON, as in {"N": [100, 250]}. ${problem.message}`);
    }
  },

  get headers() {
    return covariates?.columns ?? [];
  },

  /** An example's job names its files, and `files` holds their text. */
  async load(job, files) {
    const file = (name) => new File([files[name]], name);
    const isOneTable = typeof job.constants === "string";
    const entries = isOneTable ? [] : Object.entries(job.constants ?? {});
    const named = entries.filter(([, value]) => typeof value === "string");
    showConstants(Object.fromEntries(entries.filter((entry) => !named.includes(entry))));
    byId("given").open = Boolean(job.constants || job.covariates);
    const table = job.covariates && (files[job.covariates] ?? JSON.stringify(job.covariates));
    chooseCovariates(table && new File([table], "covariates"));
    const tables = named.map(([name, path]) => [file(path), name]);
    await addConstants(isOneTable ? [[file(job.constants)]] : tables);
  },

  async fields() {
    await Promise.all([readingCovariates, readingConstants]);
    if (covariatesFile && !covariates) throw new Error("The covariates could not be read.");
    return { constants: this.constants, covariates: covariates?.data };
  },
};

/** The server reads the file, and keeps nothing: the job carries the columns itself. */
async function readTable(file) {
  const query = readingQuery(readOptions());
  const saved = await request(`v1/datasets?${query}`, { method: "POST", body: file });
  const path = `v1/datasets/${(await saved.json()).id}`;
  return get(path).finally(() => request(path, { method: "DELETE" }).catch(() => {}));
}

function tell(id, warnings, problem) {
  const notes = warnings.map((text) => make("p", { className: "warning" }, text));
  if (problem) notes.push(make("p", { className: "problem", role: "alert" }, problem));
  byId(id).replaceChildren(...notes);
}

function chooseCovariates(file) {
  const isLatest = nextCovariates();
  const show = (table, summary, problem) => {
    if (!isLatest()) return;
    covariates = table;
    byId("covariates-summary").textContent = file ? `${file.name}: ${summary}` : "";
    byId("no-covariates").hidden = !file;
    tell("covariates-notes", (table?.warnings ?? []).map(({ message }) => message), problem);
    given.oncovariates();
  };
  covariatesFile = file;
  show(undefined, "reading…");
  readingCovariates =
    file &&
    readTable(file).then(
      (table) => show(table, `${count(table.rows, "row")} of ${table.columns.join(", ")}`),
      (problem) => show(undefined, "not read", problem.message),
    );
}

function showConstants(values) {
  const line = ([name, value]) => `  ${JSON.stringify(name)}: ${JSON.stringify(value)}`;
  const lines = Object.entries(values).map(line);
  byId("constants").value = lines.length ? `{\n${lines.join(",\n")}\n}` : "";
}

/** Each is a file, and the constant that it holds. With no name, each of its columns is one. */
async function addConstants(files) {
  const warnings = [];
  for (const [file, name] of files) {
    try {
      const found = await constantsIn(file, name, (text) => warnings.push(`${file.name}: ${text}`));
      showConstants({ ...given.constants, ...found });
    } catch (problem) {
      return tell("constants-notes", warnings, `${file.name}: ${problem.message}`);
    }
  }
  tell("constants-notes", warnings);
}

async function constantsIn(file, name, warn) {
  if (/\.json$/i.test(file.name)) {
    const value = JSON.parse(await file.text());
    if (!name && Array.isArray(value)) throw new Error("Name the file after its constant.");
    return Array.isArray(value) ? { [name]: value } : value;
  }
  const { columns, data, rows, warnings } = await readTable(file);
  for (const { code, message } of warnings) if (code !== "no_header") warn(message);
  const { labels: dimensions } = await post("v1/models/check", { model: byId("model").value });
  const labels = data[columns[0]];
  let order = [...Array(rows).keys()];
  if (columns.length > 1 && labels.every((cell) => typeof cell === "string")) {
    columns.shift();
    const found = labelOrder(labels, dimensions);
    if (!found) warn("No dimension has the rows' labels, so they are taken from the top down.");
    order = found ?? order;
  }
  const plain = (values) => (values.length === 1 ? values[0] : values);
  const vector = (header) => plain(order.map((row) => data[header][row]));
  if (!name) return Object.fromEntries(columns.map((header) => [header, vector(header)]));
  const across = (columns.length > 1 && labelOrder(columns, dimensions)) || [...columns.keys()];
  return { [name]: plain(order.map((row) => plain(across.map((at) => data[columns[at]][row])))) };
}

/** Where each label of the model's dimension stands, if these are a dimension's. */
function labelOrder(labels, dimensions) {
  const lower = (label) => label.toLowerCase();
  const fold = new Set(labels.map(lower)).size === labels.length ? lower : String;
  const orders = Object.values(dimensions)
    .filter((own) => own.length === labels.length)
    .map((own) => own.map((label) => labels.map(fold).indexOf(fold(label))))
    .filter((order) => order.some((at) => at >= 0));
  const whole = orders.filter((order) => !order.includes(-1));
  if (orders.length && new Set(whole.map(String)).size !== 1) {
    throw new Error(`The labels ${labels.join(", ")} are not quite those of one dimension.`);
  }
  return whole[0];
}

byId("constants").oninput = () => given.onconstants();
byId("constants-file").onchange = ({ target }) => {
  const declared = byId("model").value.match(/[\p{L}\p{N}_]+(?=\s*\[)/gu) ?? [];
  const nameOf = (file) => declared.find((name) => name === file.name.split(".")[0]);
  const files = [...target.files].map((file) => [file, nameOf(file)]);
  readingConstants = addConstants(files).then(() => given.onconstants());
  target.value = "";
};
byId("covariates-file").onchange = ({ target }) => {
  if (target.files.length) chooseCovariates(target.files[0]);
  target.value = "";
};
byId("no-covariates").onclick = () => chooseCovariates();
byId("given-options").onchange = () => chooseCovariates(covariatesFile);
