// Numbers and lists as words.

const MISSING = "–";
const PREFIXES = { "-2": "µ", "-1": "m", 0: "", 1: "k", 2: "M", 3: "G" };

const whole = (value) => value.toLocaleString("en");
const count = (value, noun) => `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;
const largest = (values) => values.reduce((most, value) => Math.max(most, value ?? 0), 0);
const sum = (values) => values.reduce((total, value) => total + (value ?? 0), 0);
const isKnown = (value) => value !== null && value !== undefined;
const digits = (value) => value.toLocaleString("en", { minimumSignificantDigits: value ? 3 : 1, maximumSignificantDigits: 3 });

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
const bytes = (value) => (isKnown(value) && value < 1000 ? `${Math.round(value)} B` : quantity(value, "B"));
const stepsText = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : value < 100 ? 1 : 0 });
const duration = (value) => (isKnown(value) ? inUnit(value, timeUnitFor(Math.abs(value))) : MISSING);
const percent = (share, places = 0) => `${(100 * share).toFixed(places)}%`;
const isShare = (value) => value >= 0 && value <= 1;
const sourceOf = (summary) => summary.energy_sources.join(" + ") || "no reading";
const runLabel = (run) => (run.name ? `${run.name} · ${run.run_id}` : run.run_id);
const policiesText = (run) => run.policies_used.join(", then ");
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const joined = (...facts) => facts.filter(Boolean).join(" · ");
const localTime = (stamp) =>
  new Date(stamp).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

// `total` is for a list that has already been cut short.
function listed(names, most, total = names.length) {
  const shown = names.slice(0, most);
  return shown.join(", ") + (total > shown.length ? ` and ${whole(total - shown.length)} more` : "");
}

function accuracyText(value) {
  if (!isKnown(value)) return MISSING;
  return isShare(value) ? percent(value, 1) : digits(value);
}

function change(value, base) {
  if (!isKnown(value) || !base) return MISSING;
  const share = Math.abs(value / base - 1);
  const size = percent(share, share < 1 ? 1 : 0);
  return size === "0.0%" ? size : (value < base ? "−" : "+") + size;
}

const amountText = (cost) => (Math.abs(cost) >= 1 ? cost.toFixed(2) : digits(cost));
const costText = (cost, tariff) => (isKnown(cost) ? `${amountText(cost)} ${tariff.currency ?? ""}`.trim() : "missing");

function gramsText(grams) {
  if (!isKnown(grams)) return "missing";
  return grams >= 1e6 ? `${digits(grams / 1e6)} t` : quantity(grams, "g");
}
