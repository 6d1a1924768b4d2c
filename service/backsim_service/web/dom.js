// Strings reach the page only as text nodes and properties, never as HTML.

export const byId = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export const labelled = (text, control, title = "") => make("label", { title }, text, control);

/** Give a select these [value, text] choices, keeping its value if that is still one of them. */
export function offer(select, choices) {
  const chosen = select.value;
  select.replaceChildren(...choices.map(([value, text]) => new Option(text, value)));
  if (choices.some(([value]) => value === chosen)) select.value = chosen;
  return select;
}

/** A value, or a list of them, as it would be typed. */
export const typed = (value) =>
  Array.isArray(value?.[0]) ? JSON.stringify(value) : [value ?? []].flat().join(" ");

/** Controls by name, each made once, so that what was typed outlives a redraw. */
export class Controls extends Map {
  constructor(create) {
    super();
    this.create = create;
  }

  of(name) {
    if (!this.has(name)) this.set(name, this.create(name));
    return this.get(name);
  }

  /** The values that are filled in, among these names. */
  read(names, parse) {
    const filled = names.filter((name) => this.of(name).value.trim());
    return Object.fromEntries(filled.map((name) => [name, parse(this.of(name).value, name)]));
  }

  fill(values) {
    this.clear();
    for (const [name, value] of Object.entries(values ?? {})) this.of(name).value = typed(value);
  }
}

/** Each call starts a new turn, and returns a test of whether that is still the latest. */
export function turns() {
  let latest = 0;
  return () => {
    const own = ++latest;
    return () => own === latest;
  };
}

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
