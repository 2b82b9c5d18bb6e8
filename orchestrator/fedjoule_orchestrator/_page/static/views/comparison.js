// What only a report has: other policies, and other runs.

const RUN_COLOURS = ["compute", "upload", "download", "evaluate", "bad", "muted"];

function chargeColumns(sample, tariff) {
  return [
    "cost" in sample && { heading: "Cost", kind: "number", cell: (row) => (isKnown(row.cost) ? costText(row.cost, tariff) : MISSING) },
    "co2_grams" in sample && { heading: "CO₂", kind: "number", cell: (row) => (isKnown(row.co2_grams) ? gramsText(row.co2_grams) : MISSING) },
  ].filter(Boolean);
}

function drawPolicies({ summary, policies, policies_note: note }, tariff) {
  find("#policies").hidden = true;
  if (!policies?.length) return;
  const isUsed = (row) => summary.policies_used.includes(row.policy);
  const isMixed = summary.policies_used.length > 1;
  const own = policies.find((row) => row.policy === summary.policy && row.status === "ok");
  const most = largest(policies.map((row) => row.energy_joules));
  const reason = (row) => (row.status === "infeasible" ? "Cannot meet the deadline" : row.message);
  const columns = [
    { heading: "Policy", cell: (row) => [row.policy, isUsed(row) && [" ", badge(isMixed ? "part of this run" : "this run", "active")]] },
    { heading: "Energy (modelled)", kind: "number", cell: (row) => quantity(row.energy_joules, "J") },
    own && { heading: isMixed ? `Against ${shortened(own.policy, 20)}` : "Change", kind: "number", cell: (row) => change(row.energy_joules, own.energy_joules) },
    ...chargeColumns(policies[0], tariff),
    { heading: "", kind: "prose", cell: (row) => (row.status === "ok" ? meter(row.energy_joules / most) : element("span", "muted", reason(row))) },
  ].filter(Boolean);
  const rows = table(columns, policies, (row) => (isUsed(row) ? "own" : ""));
  patch(showSection("policies", note).querySelector(".table"), rows);
}

function drawComparison(views, chosen, tariff) {
  if (views.length < 2) return null;
  const base = chosen.summary;
  const targets = new Map(views.map(({ summary, target_accuracy }) => [summary, summary.ended === "target" && target_accuracy]));
  const isAtSameTarget = (run) => targets.get(run) && targets.get(run) === targets.get(base);
  const isWhole = (run) => run.state === "completed" && !run.has_gaps && (run.rounds_completed === base.rounds_completed || isAtSameTarget(run));
  const number = (heading, cell) => ({ heading, kind: "number", cell });
  const outcome = (summary) => [conditionBadge(conditionOf({ view: { summary } })), " ", summary.met_deadline === false && badge("late", "bad")];
  const link = (run) => withAttributes(element("a", "name", run.name || run.run_id), { href: runAddress(run) });
  const columns = [
    { heading: "Run", cell: (run) => [link(run), element("div", "note muted", outcome(run), " ", policiesText(run))] },
    number("Energy", (run) => [joules(run.energy_joules), element("div", "sources", energyBadges(run))]),
    number("Change", (run) => (run !== base && isWhole(run) && isWhole(base) ? change(run.energy_joules, base.energy_joules) : MISSING)),
    number("Rounds", (run) => whole(run.rounds_completed)),
    number("Time", (run) => duration(run.duration_seconds)),
    number("Accuracy", (run) => accuracyText(run.accuracy)),
    ...chargeColumns(base, tariff),
    { heading: "Id", cell: (run) => element("span", "muted", run.run_id) },
  ];
  const section = showSection("comparison", "Change is in energy, against the run in bold, where both are whole, and have as many rounds or reached the same target");
  const summaries = views.map((view) => view.summary);
  patch(section.querySelector(".table"), table(columns, summaries, (run) => (run === base ? "own" : "")));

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
  return plot(section, traces, layout, drawn.map((view, at) => [joined(view.summary.name || view.summary.run_id, policiesText(view.summary)), colours[at]]));
}
