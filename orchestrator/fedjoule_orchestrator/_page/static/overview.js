// The top of the page: which run, what is wrong with it, and its main figures.

const STATE_TONES = { running: "active", completed: "good", failed: "bad", interrupted: "warn" };
const stateBadge = (state) => badge(state, `dot ${STATE_TONES[state] ?? "quiet"}`);

function drawHeading({ summary }) {
  const facts = [summary.policy, summary.name && summary.run_id, localTime(summary.started_at)];
  find("#heading").replaceChildren(
    element("h1", "", summary.name || summary.run_id),
    stateBadge(summary.state),
    element("span", "muted", facts.filter(Boolean).join(" · ")),
  );
}

function drawNoRun() {
  const advice = element("p", "", "Start one with “fedjoule run”.");
  find("#heading").replaceChildren(element("div", "empty", element("h1", "", "No run yet"), advice));
  find("#notices").replaceChildren();
  find("#figures").replaceChildren();
  for (const section of document.querySelectorAll("section")) section.hidden = true;
}

function drawNotices({ summary, devices, notes }) {
  const notices = notes.map((note) => ["quiet", `${note}.`]);
  const gaps = devices.id.flatMap((id, row) => (devices.gap[row] ? [`${id} (${devices.gap[row]})`] : []));
  if (gaps.length) {
    const named = gaps.slice(0, 3).join(", ") + (gaps.length > 3 ? ` and ${whole(gaps.length - 3)} more` : "");
    notices.unshift(["warn", `The energy total has gaps, so the true figure is higher: ${named}.`]);
  }
  if (summary.state === "interrupted") {
    notices.unshift(["warn", `The run was interrupted after ${count(summary.rounds_completed, "round")} of ${whole(summary.rounds)}.`]);
  }
  if (summary.error) notices.unshift(["bad", `The run failed: ${summary.error}`]);
  find("#notices").replaceChildren(...notices.map(([tone, text]) => element("p", `notice ${tone}`, text)));
}

function figure(label, value, ...notes) {
  return element("div", "figure", element("div", "label", label), element("div", "value", value), element("div", "muted", notes));
}

const small = (text) => element("small", "", ` ${text}`);

function energyBadges(summary) {
  const sources = summary.energy_sources.map(sourceBadge);
  return summary.has_gaps ? [...sources, badge("has gaps", "warn")] : sources;
}

function deadlineVerdict(summary, elapsed) {
  const spare = summary.deadline_seconds - elapsed;
  if (spare < 0) return ["bad", `Missed by ${duration(-spare)}`];
  if (summary.state === "completed") return ["good", `Met, with ${duration(spare)} to spare`];
  if (summary.state !== "running") return ["quiet", "Stopped before the end"];
  if (summary.slack_seconds < 0) return ["warn", `At risk, by ${duration(-summary.slack_seconds)}`];
  return ["good", `On track, ${duration(spare)} left`];
}

function savingFigure(summary) {
  const { energy_joules: used, flat_out_joules: flatOut } = summary;
  const label = ["Saving", sourceBadge("modelled")];
  if (!flatOut) return figure(label, MISSING, "No round yet");
  // A total with gaps would pass for a saving.
  if (!isKnown(used) || summary.has_gaps) return figure(label, MISSING, "Unknown while there are gaps");
  const share = (spent, reference) => percent(1 - spent / reference).replace("-", "−");
  const { above_idle_joules: above, flat_out_above_idle_joules: flatOutAbove } = summary;
  const total = share(used, flatOut);
  const reference = `Flat out would use ${joules(flatOut)}`;
  if (!isKnown(above) || !flatOutAbove || flatOut <= flatOutAbove * 1.000001) return figure(label, total, reference);
  if (summary.objective === "total") {
    return figure(label, [total, small("in total")], `${share(above, flatOutAbove)} above idle. ${reference}`);
  }
  return figure(label, [share(above, flatOutAbove), small("above idle")], `${total} in total. ${reference}`);
}

function chargeFigures(summary, tariff) {
  const charge = (name, value, rate) =>
    Object.assign(figure([name, ...energyBadges(summary)], value, `At ${rate} per kWh`), { className: "figure charge" });
  return [
    "cost" in summary && charge("Cost", costText(summary.cost, tariff), `${tariff.price_per_kwh} ${tariff.currency ?? ""}`),
    "co2_grams" in summary && charge("CO₂", gramsText(summary.co2_grams), `${tariff.co2_grams_per_kwh} g`),
  ].filter(Boolean);
}

function drawFigures({ summary, learning }, elapsed, tariff) {
  const [tone, verdict] = deadlineVerdict(summary, elapsed);
  const first = learning.accuracy.findIndex(isKnown);
  const lost = summary.updates_asked - summary.updates_delivered;
  find("#figures").replaceChildren(
    figure(
      ["Energy", ...energyBadges(summary)],
      isKnown(summary.energy_joules) ? joules(summary.energy_joules) : MISSING,
      isKnown(summary.planned_joules) ? `Planned ${joules(summary.planned_joules)} (modelled)` : "No round yet",
    ),
    savingFigure(summary),
    figure(
      "Deadline",
      [duration(elapsed), small(`of ${duration(summary.deadline_seconds)}`)],
      element("span", tone, verdict),
      meter(elapsed / summary.deadline_seconds, tone),
    ),
    figure(
      "Rounds",
      [whole(summary.rounds_completed), small(`of ${whole(summary.rounds)}`)],
      lost ? element("span", "warn", `${count(lost, "update")} lost`) : `${count(summary.updates_asked, "update")}, none lost`,
      summary.ended === "target" ? "; target reached" : "",
      meter(summary.rounds_completed / summary.rounds, "active"),
    ),
    figure(
      "Accuracy",
      accuracyText(summary.accuracy),
      first < 0 ? "None reported" : `From ${accuracyText(learning.accuracy[first])} at round ${whole(learning.round[first])}`,
    ),
    ...chargeFigures(summary, tariff),
  );
}
