// The model's text, checked as it is typed. A coloured copy lies under the transparent textarea.
import { post } from "./api.js";
import { byId, make, turns } from "./dom.js";
import { given } from "./given.js";

const PAUSE_MS = 350;
const TOKENS = /(#.*|^[a-z]+(?=(?:\(.*\))?:)|\b[A-Z]\w*(?=\())/;
const area = byId("model");
const nextTurn = turns();
let timer;

export const editor = {
  /** Of the last text that had no error. */
  report: null,
  onreport() {},

  get text() {
    return area.value;
  },

  load(text) {
    area.value = text;
    paint();
    return this.check();
  },

  /** Resolves to whether the text is a model. */
  async check() {
    clearTimeout(timer);
    const isLatest = nextTurn();
    try {
      const report = await post("v1/models/check", { model: area.value, constants: given.constants });
      if (isLatest()) {
        this.report = report;
        show(null, describe(report));
        this.onreport();
      }
      return true;
    } catch (problem) {
      if (isLatest()) show(problem, "");
      return false;
    }
  },
};

function describe({ states, parameters, inputs, observed, structure }) {
  const groups = { States: states, Parameters: parameters, Inputs: inputs, Observed: observed };
  const parts = Object.entries(groups)
    .filter(([, names]) => names.length)
    .map(([title, names]) => `${title}:\u00a0${names.slice(0, 12).join(", ")}${names[12] ? ", …" : ""}`);
  if (structure.linear_gaussian) parts.push("Linear and Gaussian");
  if (structure.finite_states) parts.push("Finitely many states");
  return parts.join(" · ");
}

function show(problem, summary) {
  paint(problem);
  area.ariaInvalid = Boolean(problem);
  byId("model-summary").textContent = summary;
  byId("model-problem").textContent = problem?.message ?? "";
  byId("model-problem").onclick = () => {
    const lines = area.value.split("\n").slice(0, problem.line);
    const [before, word] = around(lines.pop(), problem.column);
    const start = [...lines, before].join("\n").length;
    area.focus();
    area.setSelectionRange(start, start + word.length);
  };
}

/** A line in three: before a column, the word there, and the rest. Columns count code points. */
function around(line, column = 1) {
  const before = [...line].slice(0, column - 1).join("");
  const [, word, after] = line.slice(before.length).match(/^([\p{L}\p{N}_]+|.?)(.*)$/su);
  return [before, word, after];
}

function paint(problem) {
  const lines = area.value.split("\n").map((line, index) => {
    if (index + 1 !== problem?.line) return make("div", {}, ...coloured(line));
    const [before, word, after] = around(line, problem.column);
    const mark = make("mark", {}, word || " ");
    return make("div", { className: "faulty" }, ...coloured(before), mark, ...coloured(after));
  });
  byId("mirror").replaceChildren(...lines);
}

function coloured(line) {
  const kindOf = (token) => (token[0] === "#" ? "comment" : /^[A-Z]/.test(token) ? "law" : "block");
  return line
    .split(TOKENS)
    .map((part, index) => (index % 2 ? make("span", { className: kindOf(part) }, part) : part));
}

area.oninput = given.onconstants = () => {
  paint();
  nextTurn();
  clearTimeout(timer);
  timer = setTimeout(() => editor.check(), PAUSE_MS);
};
// The textarea scrolls to its caret before the copy has grown, and the two must stay aligned.
area.onscroll = () => area.scrollTo(0, 0);
