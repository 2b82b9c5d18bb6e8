// A run's main figures.

function figure(label, value, ...notes) {
  return element("div", "figure", element("div", "label", label), element("div", "value", value), element("div", "muted", notes));
}

function energyFigure({ summary, devices }, state, condition) {
  const ids = new Set(devices.id);
  const isHeld = placeOf(state)?.state === "running" && !state.offlineSince;
  const now = isHeld && presentPower(state.fleet.filter((device) => ids.has(device.id)));
  const value = isKnown(summary.energy_joules) ? joules(summary.energy_joules) : MISSING;
  const isBehind = state.live && condition.isStale && summary.rounds_completed > 0;
  return figure(
    ["Energy", energyBadges(summary)],
    [value, isBehind && small(`to round ${whole(summary.rounds_completed)}`)],
    element("div", "", isKnown(summary.planned_joules) ? `Planned ${joules(summary.planned_joules)} (modelled)` : "No round yet"),
    now && element("div", "", `Now ${now.watts} (${now.basis})`),
  );
}

const savingText = (spent, reference) => percent(1 - spent / reference).replace("-0%", "0%").replace("-", "−");

function whyNoSaving(summary, condition) {
  if (!summary.rounds_completed) return "No round yet";
  if (["failed", "interrupted"].includes(summary.state)) return "None: the run did not complete";
  if (summary.has_gaps) return "Unknown while there are gaps";
  if (!isKnown(summary.energy_joules)) return "Unknown without a reading";
  return condition.isStale || !summary.flat_out_joules ? "Unknown until the run goes on" : null;
}

function savingToTarget(summary, baseline) {
  const run = withAttributes(element("a", "", shortened(baseline.name || baseline.run_id, 24)), { href: runAddress(baseline) });
  const value = [savingText(summary.energy_joules, baseline.energy_joules), small("in total")];
  return figure(["Saving", energyBadges(summary)], value, "The run ", run, ` took ${joules(baseline.energy_joules)} to the same target`);
}

function savingFigure({ summary, baseline }, condition) {
  const { energy_joules: used, flat_out_joules: flatOut } = summary;
  const label = ["Saving", sourceBadge("modelled")];
  const reason = whyNoSaving(summary, condition);
  if (reason) return figure(label, MISSING, reason);
  if (baseline?.energy_joules) return savingToTarget(summary, baseline);
  const { above_idle_joules: above, flat_out_above_idle_joules: flatOutAbove } = summary;
  const total = savingText(used, flatOut);
  const reference = element("div", "", `Flat out would use ${joules(flatOut)}`);
  if (!isKnown(above) || !flatOutAbove || flatOut <= flatOutAbove * 1.000001) return figure(label, total, reference);
  const both = [[total, "in total"], [savingText(above, flatOutAbove), "above idle"]];
  const [first, second] = summary.objective === "total" ? both : both.reverse();
  return figure(label, [first[0], small(first[1])], reference, element("div", "", second.join(" ")));
}

function deadlineFigure({ summary }, { elapsed, verdict: [tone, verdict] }) {
  const value = [duration(elapsed), small(`of ${duration(summary.deadline_seconds)}`)];
  return figure("Deadline", value, element("span", tone, verdict), meter(elapsed / summary.deadline_seconds, tone));
}

function roundsFigure({ summary, target_accuracy: target }, place, condition) {
  const { rounds_completed: done, updates_asked: asked } = summary;
  const most = Math.max(place?.rounds || summary.rounds, done);
  const lost = asked - summary.updates_delivered;
  // The ledger counts the updates of completed rounds only.
  const isOpen = done < most && (condition.isStale || ["failed", "interrupted"].includes(summary.state));
  const troubles = joined(isOpen && `Round ${whole(done + 1)} is not complete`, lost && `${count(lost, "update")} lost`);
  const note = troubles ? element("span", "warn", troubles) : done ? `${count(asked, "update")}, none lost` : "No update yet";
  const value = [whole(done), small(`of ${isKnown(target) ? "at most " : ""}${whole(most)}`)];
  return figure("Rounds", value, note, meter(done / most, isOpen ? "quiet" : "active"));
}

function accuracyFigure({ summary, learning, target_accuracy: target }) {
  const value = accuracyText(summary.accuracy);
  if (!isKnown(target)) {
    const first = learning.accuracy.findIndex(isKnown);
    return figure("Accuracy", value, first < 0 ? "None reported" : `From ${accuracyText(learning.accuracy[first])} at round ${whole(learning.round[first])}`);
  }
  const isReached = summary.ended === "target" || (isKnown(summary.accuracy) && summary.accuracy >= target);
  const [tone, words] = isReached ? ["good", "reached"] : summary.state === "running" ? ["active", "not yet reached"] : ["warn", "not reached"];
  const note = element("span", tone === "active" ? "" : tone, `Target of ${accuracyText(target)} ${words}`);
  return figure("Accuracy", value, note, meter(summary.accuracy / target, tone));
}

function chargeFigures({ summary }, tariff) {
  const charge = (name, value, rate) =>
    Object.assign(figure([name, energyBadges(summary)], value, `At ${rate} per kWh`), { className: "figure charge" });
  const cost = () => (isKnown(summary.cost) ? [amountText(summary.cost), tariff.currency && small(tariff.currency)] : "missing");
  return [
    "cost" in summary && charge("Cost", cost(), `${tariff.price_per_kwh} ${tariff.currency ?? ""}`),
    "co2_grams" in summary && charge("CO₂", gramsText(summary.co2_grams), `${tariff.co2_grams_per_kwh} g`),
  ];
}

function drawFigures(state, condition, tariff) {
  const { view } = state;
  patch(find("#figures"), view && [
    energyFigure(view, state, condition),
    savingFigure(view, condition),
    deadlineFigure(view, condition),
    roundsFigure(view, placeOf(state), condition),
    accuracyFigure(view),
    chargeFigures(view, tariff),
  ]);
  patch(find("#notes"), view?.notes.map((note) => element("p", "muted", `${note}.`)));
}
