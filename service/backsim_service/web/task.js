// The task, the parameters' values, the forecast and the method.
import { byId, Controls, labelled, make, offer } from "./dom.js";
import { methodSchemas, numberOrText, showOptions } from "./options.js";

// Each task's meaning, and what becomes of a parameter that is left empty.
const TASKS = {
  simulate: ["Draw states and observations from the model.", "from its prior"],
  filter: ["The states given the data so far, and the likelihood, at known parameters.", "needed"],
  smooth: ["The states given all the data, at known parameters.", "needed"],
  sample: ["The posterior of the parameters and the states.", "estimated"],
  fit: ["Maximum-likelihood estimates, with standard errors.", "estimated"],
};
const NUMBERS = ["steps", "horizon", "seed"];
const form = byId("job-form");
const numberBox = (ariaLabel) => make("input", { type: "number", step: "any", ariaLabel });
const fixed = new Controls((name) => numberBox(`${name} fixed at`));
const starts = new Controls((name) => numberBox(`${name} starts at`));
const future = new Controls(() => make("input"));
let model = { parameters: [], inputs: [], methods: {} };
let timeColumn = "";
let shownMethod, readOptions;

const chosenTask = () => form.elements.task.value;
const estimates = () => ["sample", "fit"].includes(chosenTask());
const futureNames = () =>
  byId("horizon").value > 0 ? [...model.inputs, timeColumn].filter(Boolean) : [];

export const task = {
  /** Suit the form to a model's report and the data's time column. */
  adapt(report, time) {
    model = report ?? model;
    timeColumn = time;
    draw();
  },

  load(job) {
    const { name = "auto", ...options } =
      typeof job.method === "string" ? { name: job.method } : (job.method ?? {});
    form.elements.task.value = job.task;
    for (const id of NUMBERS) byId(id).value = job[id] ?? "";
    fixed.fill(job.parameters);
    starts.fill(job.start);
    future.fill(job.future);
    draw();
    byId("method").value = name;
    drawOptions(options);
  },

  fields() {
    const job = { task: chosenTask(), method: { name: shownMethod, ...readOptions() } };
    for (const id of NUMBERS) if (byId(id).value) job[id] = byId(id).valueAsNumber;
    if (job.task !== "simulate") delete job.steps;
    job.parameters = fixed.read(model.parameters, Number);
    const free = model.parameters.filter((name) => !fixed.of(name).value);
    if (estimates()) job.start = starts.read(free, Number);
    const ahead = future.read(futureNames(), (text) => {
      const values = text.trim().split(/,?\s+/).map(numberOrText); // 0,5 is not two values
      return values.length === 1 ? Array(job.horizon).fill(values[0]) : values;
    });
    if (Object.keys(ahead).length) job.future = ahead;
    return job;
  },
};

function draw() {
  const [meaning, ifEmpty] = TASKS[chosenTask()];
  byId("task-meaning").textContent = meaning;
  byId("steps-field").hidden = byId("steps").disabled = chosenTask() !== "simulate";
  drawParameters(ifEmpty);
  drawFuture();
  const usable = (model.methods[chosenTask()] ?? []).map((name) => [name, name]);
  offer(byId("method"), [["auto", "(automatic)"], ...usable]);
  if (byId("method").value !== shownMethod) drawOptions();
}

function drawParameters(ifEmpty) {
  const columns = [["Fixed at", fixed, ifEmpty]];
  if (estimates()) columns.push(["Starts at", starts, "automatic"]);
  const rows = model.parameters.map((name) => {
    const boxes = columns.map(([, controls, placeholder]) =>
      make("td", {}, Object.assign(controls.of(name), { placeholder })),
    );
    return make("tr", {}, make("th", { scope: "row" }, name), ...boxes);
  });
  const titles = ["Parameter", ...columns.map(([title]) => title)];
  const head = make("tr", {}, ...titles.map((title) => make("th", { scope: "col" }, title)));
  const focused = document.activeElement;
  byId("parameters").replaceChildren(...(rows.length ? [head, ...rows] : []));
  focused.focus({ preventScroll: true });
}

function drawFuture() {
  const fields = futureNames().map((name) => {
    const placeholder = name === timeColumn ? "evenly spaced" : "one, or one a row";
    return labelled(`Future ${name}`, Object.assign(future.of(name), { placeholder }));
  });
  byId("future").replaceChildren(...fields);
}

function drawOptions(values = {}) {
  shownMethod = byId("method").value;
  // The automatic choice lists no options, but passes on any that an example gives it.
  const given = Object.entries(values).map(([name, value]) => [name, { type: typeof value }]);
  const schemas = { ...Object.fromEntries(given), ...methodSchemas(shownMethod) };
  readOptions = showOptions(byId("method-options"), schemas, values);
  byId("tuning").hidden = !Object.keys(schemas).length;
}

byId("tasks").onchange = draw;
byId("horizon").oninput = drawFuture;
byId("method").onchange = () => drawOptions();
draw();
