// Events and settings, and what only a report has: other policies and other runs.

const EVENT_TONES = { policy: "active", resumed: "quiet", fallback: "bad" };
const RUN_COLOURS = ["compute", "upload", "download", "evaluate", "bad", "muted"];

function drawEvents({ events }) {
  const items = events.map(({ round, kind, text }) =>
    element("li", "", badge(`round ${whole(round)}`, EVENT_TONES[kind] ?? "warn"), ` ${text}`),
  );
  const none = element("li", "muted", "No warning, and no change of policy.");
  showSection("events").querySelector("ol").replaceChildren(...(items.length ? items : [none]));
}

function drawDetails({ summary }) {
  const listed = (values, joint) => Object.entries(values).map((pair) => pair.join(joint)).join(", ");
  const facts = {
    Id: summary.run_id,
    App: [summary.app.name, summary.app.version].join(" ").trim(),
    Fingerprint: summary.app.fingerprint,
    Seed: summary.seed,
    "Run config": listed(summary.run_config, " = "),
    Versions: listed(summary.versions, " "),
    "Last entry": localTime(summary.updated_at),
  };
  const terms = Object.entries(facts).flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value || MISSING)]);
  showSection("details").querySelector("dl").replaceChildren(...terms);
}

function chargeColumns(sample, tariff) {
  return [
    "cost" in sample && { heading: "Cost", kind: "number", cell: (row) => (isKnown(row.cost) ? costText(row.cost, tariff) : MISSING) },
    "co2_grams" in sample && { heading: "CO₂", kind: "number", cell: (row) => (isKnown(row.co2_grams) ? gramsText(row.co2_grams) : MISSING) },
  ].filter(Boolean);
}

function drawPolicies({ summary, policies, policies_note: note }, tariff) {
  find("#policies").hidden = true;
  if (!policies?.length) return;
  const own = policies.find((row) => row.policy === summary.policy && row.status === "ok");
  const most = largest(policies.map((row) => row.energy_joules));
  const reason = (row) => (row.status === "infeasible" ? "Cannot meet the deadline" : row.message);
  const columns = [
    { heading: "Policy", cell: (row) => [row.policy, row.policy === summary.policy && [" ", badge("this run", "active")]].flat() },
    { heading: "Energy (modelled)", kind: "number", cell: (row) => quantity(row.energy_joules, "J") },
    own && { heading: "Change", kind: "number", cell: (row) => change(row.energy_joules, own.energy_joules) },
    ...chargeColumns(policies[0], tariff),
    { heading: "", kind: "prose", cell: (row) => (row.status === "ok" ? meter(row.energy_joules / most) : element("span", "muted", reason(row))) },
  ].filter(Boolean);
  const rows = table(columns, policies, (row) => (row === own ? "own" : ""));
  showSection("policies", note).querySelector(".table").replaceChildren(rows);
}

function drawComparison(views, chosen, tariff) {
  if (views.length < 2) return null;
  const base = chosen.summary;
  const isWhole = (run) => !run.has_gaps && run.rounds_completed === base.rounds_completed;
  const number = (heading, cell) => ({ heading, kind: "number", cell });
  const columns = [
    { heading: "Run", cell: runLabel },
    { heading: "Outcome", cell: (run) => [stateBadge(run.state), " ", run.met_deadline === false && badge("late", "bad")] },
    { heading: "Policy", cell: (run) => run.policy },
    number("Rounds", (run) => whole(run.rounds_completed)),
    number("Time", (run) => duration(run.duration_seconds)),
    number("Accuracy", (run) => accuracyText(run.accuracy)),
    number("Energy", (run) => joules(run.energy_joules)),
    { heading: "Source", cell: (run) => energyBadges(run).flatMap((each) => [each, " "]) },
    number("Change", (run) => (run !== base && isWhole(run) && isWhole(base) ? change(run.energy_joules, base.energy_joules) : MISSING)),
    ...chargeColumns(base, tariff),
  ];
  const section = showSection("comparison", "Change is in energy, against the run in bold, where both have as many rounds and no gaps");
  const summaries = views.map((view) => view.summary);
  section.querySelector(".table").replaceChildren(table(columns, summaries, (run) => (run === base ? "own" : "")));

  const drawn = views.filter((view) => hasLearning(view, "accuracy"));
  if (!drawn.length) return null;
  const unit = unitFor(largest(drawn.flatMap((view) => view.learning.joules)), "J");
  const colours = drawn.map((_, at) => colour(RUN_COLOURS[at % RUN_COLOURS.length]));
  const sources = [...new Set(drawn.flatMap((view) => view.summary.energy_sources))];
  const layout = {
    height: 280,
    xaxis: axis(`Energy so far, ${unit.name} (${sources.join(" + ")})`),
    yaxis: accuracyAxis(drawn.flatMap((view) => view.learning.accuracy)),
  };
  const traces = drawn.map((view, at) => learningCurve(view, "accuracy", unit, colours[at]));
  return plot(section, traces, layout, drawn.map((view, at) => [runLabel(view.summary), colours[at]]));
}
