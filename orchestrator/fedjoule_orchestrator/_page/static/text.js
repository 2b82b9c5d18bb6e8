// Numbers as words, and elements. Users' text enters the page only as text nodes.

const MISSING = "–";
const PREFIXES = { "-2": "µ", "-1": "m", 0: "", 1: "k", 2: "M", 3: "G" };

const find = (selector) => document.querySelector(selector);
const whole = (value) => value.toLocaleString("en");
const count = (value, noun) => `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;
const largest = (values) => values.reduce((most, value) => Math.max(most, value ?? 0), 0);
const isKnown = (value) => value !== null && value !== undefined;
const digits = (value) => value.toLocaleString("en", { minimumSignificantDigits: value ? 3 : 1, maximumSignificantDigits: 3 });

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.flat().filter(Boolean));
  return made;
}

function unitFor(value, symbol) {
  const power = value ? Math.floor(Math.log10(Math.abs(value.toPrecision(3))) / 3) : 0;
  const bounded = Math.min(Math.max(power, -2), 3);
  return { size: 1000 ** bounded, name: PREFIXES[bounded] + symbol };
}

function timeUnitFor(seconds) {
  if (seconds >= 3 * 86400) return { size: 86400, name: "d" };
  if (seconds >= 7200) return { size: 3600, name: "h" };
  if (seconds >= 600) return { size: 60, name: "min" };
  return unitFor(seconds, "s");
}

const inUnit = (value, unit) => `${digits(value / unit.size)} ${unit.name}`;
const quantity = (value, symbol) => (isKnown(value) ? inUnit(value, unitFor(value, symbol)) : MISSING);
const joules = (value) => (isKnown(value) ? quantity(value, "J") : "missing");
const duration = (value) => (isKnown(value) ? inUnit(value, timeUnitFor(Math.abs(value))) : MISSING);
const percent = (share, places = 0) => `${(100 * share).toFixed(places)}%`;
const isShare = (value) => value >= 0 && value <= 1;
const sourceOf = (summary) => summary.energy_sources.join(" + ") || "no reading";
const runLabel = (run) => (run.name ? `${run.name} · ${run.run_id}` : run.run_id);
const localTime = (stamp) =>
  new Date(stamp).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

function accuracyText(value) {
  if (!isKnown(value)) return MISSING;
  return isShare(value) ? percent(value, 1) : digits(value);
}

function change(value, base) {
  if (!isKnown(value) || !base) return MISSING;
  const size = percent(Math.abs(value / base - 1), 1);
  return size === "0.0%" ? size : (value < base ? "−" : "+") + size;
}

function costText(cost, tariff) {
  if (!isKnown(cost)) return "missing";
  const amount = Math.abs(cost) >= 1 ? cost.toFixed(2) : digits(cost);
  return `${amount} ${tariff.currency ?? ""}`.trim();
}

function gramsText(grams) {
  if (!isKnown(grams)) return "missing";
  return grams >= 1e6 ? `${digits(grams / 1e6)} t` : quantity(grams, "g");
}

const badge = (text, tone) => element("span", `badge ${tone}`, text);

function sourceBadge(source) {
  return badge(source, ["measured", "emulated", "modelled"].includes(source) ? source : "quiet");
}

function meter(share, tone = "") {
  const fill = element("i");
  fill.style.width = percent(Math.min(Math.max(share, 0), 1), 2);
  return element("div", `meter ${tone}`, fill);
}

// A column has a `heading`, a `cell` function of a row, and perhaps a `kind`, which is its class.
function table(columns, rows, rowClass = () => "") {
  const headings = columns.map((column) => element("th", column.kind, column.heading));
  const lines = rows.map((row) =>
    element("tr", rowClass(row), columns.map((c) => element("td", c.kind, c.cell(row)))),
  );
  return element("table", "", element("thead", "", element("tr", "", headings)), element("tbody", "", lines));
}

function showSection(id, caption = "") {
  const section = find(`#${id}`);
  section.hidden = false;
  section.querySelector("p")?.replaceChildren(caption);
  return section;
}
