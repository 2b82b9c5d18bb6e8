// The charts of a whole run.

const PHASES = { compute: "Training", upload: "Upload", download: "Download", evaluate: "Evaluation", idle: "Idle" };
const MOST_NAMED_BARS = 12;
const MOST_BARS = 250;

function drawEnergy({ summary, devices }) {
  const size = (row) => devices.joules[row] ?? devices.planned_joules[row];
  const all = devices.id.map((_, row) => row).filter((row) => isKnown(size(row)));
  if (!all.length) return plotNothing("energy", "No device has reported energy.");
  const rows = all.sort((a, b) => size(b) - size(a)).slice(0, MOST_BARS);
  const pick = (name) => rows.map((row) => devices[name][row]);
  const unit = unitFor(largest([...pick("joules"), ...pick("planned_joules")]), "J");
  const phases = Object.keys(PHASES).filter((phase) => summary.phase_joules[phase] > 0);
  const isNamed = rows.length <= MOST_NAMED_BARS;
  const hovertext = rows.map((row) =>
    tip(
      devices.id[row],
      `${joules(devices.joules[row])} (${devices.source[row] ?? "no reading"})`,
      ...phases.map((phase) => `${PHASES[phase]} ${joules(devices[phase][row])}`),
      `Planned ${joules(devices.planned_joules[row])} (modelled)`,
      devices.gap[row] && `Has gaps: ${devices.gap[row]}`,
    ),
  );
  const [along, across] = isNamed ? ["x", "y"] : ["y", "x"];
  const trace = (name) => ({ [along]: scaled(pick(name), unit), [across]: rows.map((_, at) => at), hovertext });
  const bars = phases.map((phase) => ({
    ...trace(phase),
    type: "bar",
    orientation: isNamed ? "h" : "v",
    marker: { color: colour(phase), line: { width: 0 } },
  }));
  const tick = { symbol: "line-ns-open", size: Math.min(130 / rows.length, 40), line: { width: 2 } };
  const marker = { ...(isNamed ? tick : { size: rows.length > 60 ? 2.5 : 5 }), color: colour("text") };
  const layout = {
    barmode: "stack",
    bargap: isNamed ? Math.max(0.45, 1 - rows.length / 6) : rows.length > 60 ? 0 : 0.2,
    [`${along}axis`]: axis(`Energy, ${unit.name} (${sourceOf(summary)})`, { rangemode: "tozero" }),
    [`${across}axis`]: isNamed
      ? deviceAxis(pick("id"))
      : axis("Devices, most energy first", { showticklabels: false, showgrid: false, zeroline: false, range: [-1, rows.length] }),
  };
  const legend = phases.map((phase) => [PHASES[phase], colour(phase)]);
  legend.push(["Planned (modelled)", marker.color, "tick"]);
  const caption = rows.length < all.length ? `The ${MOST_BARS} that used the most, of ${whole(all.length)}` : "Over the whole run";
  const planned = { ...trace("planned_joules"), type: "scatter", mode: "markers", marker };
  return plot(showSection("energy", caption), [...bars, planned], layout, legend);
}

const hasLearning = ({ learning }, name) => learning[name].some(isKnown) && learning.joules.some(isKnown);

function learningCurve({ summary, learning }, name, unit, color) {
  const hovertext = learning.round.map((round, at) =>
    tip(
      round ? `Round ${whole(round)}` : "Initial model",
      isKnown(learning.accuracy[at]) && `Accuracy ${accuracyText(learning.accuracy[at])}`,
      isKnown(learning.loss[at]) && `Loss ${digits(learning.loss[at])}`,
      `${joules(learning.joules[at])} so far (${sourceOf(summary)})`,
    ),
  );
  return curve(scaled(learning.joules, unit), learning[name], hovertext, color, { connectgaps: true });
}

function accuracyAxis(values) {
  return axis("Accuracy", values.every(isShare) ? { tickformat: ".1~%" } : {});
}

function drawLearning(view) {
  const name = ["accuracy", "loss"].find((each) => hasLearning(view, each));
  find("#learning h2").textContent = `${name === "loss" ? "Loss" : "Accuracy"} against energy`;
  if (!name) {
    return plotNothing("learning", view.learning.round.length ? "No device has reported energy." : "The app has reported no evaluation.");
  }
  const unit = unitFor(largest(view.learning.joules), "J");
  const layout = {
    xaxis: axis(`Energy so far, ${unit.name} (${sourceOf(view.summary)})`, { rangemode: "tozero" }),
    yaxis: name === "loss" ? axis("Loss") : accuracyAxis(view.learning.accuracy),
  };
  const caption = view.summary.has_gaps ? "The energy has gaps, so the true curve lies further right" : "What each joule bought";
  const color = colour("compute");
  return plot(showSection("learning", caption), [learningCurve(view, name, unit, color)], layout, [["Global model", color]]);
}

function drawProgress({ summary, rounds }) {
  const longest = Math.max(summary.deadline_seconds, summary.duration_seconds, largest(rounds.end_seconds));
  const unit = timeUnitFor(longest);
  const deadline = summary.deadline_seconds / unit.size;
  const [color, muted, bad] = ["compute", "muted", "bad"].map(colour);
  const tips = rounds.round.map((round, at) =>
    tip(`Round ${whole(round)}`, `Done at ${duration(rounds.end_seconds[at])}`, rounds.policy[at]),
  );
  const traces = [
    curve([0, deadline], [0, summary.rounds], null, muted, { mode: "lines", line: { color: muted, width: 1.5, dash: "dot" } }),
    curve([0, ...scaled(rounds.end_seconds, unit)], [0, ...rounds.round], ["Start", ...tips], color),
  ];
  const layout = {
    xaxis: axis(`Time, ${unit.name}`, { range: [0, (1.04 * longest) / unit.size] }),
    yaxis: axis("Rounds done", { range: [0, 1.06 * summary.rounds], ...roundTicks(summary.rounds) }),
    shapes: [upright(deadline, bad)],
  };
  const legend = [["Rounds done", color], ["Even pace", muted, "dashed"], ["Deadline", bad, "dashed"]];
  return plot(showSection("progress", "A run above the even pace is ahead of time"), traces, layout, legend);
}

const roundTicks = (rounds) => (rounds <= 6 ? { dtick: 1 } : {});

function drawRounds({ summary, rounds, swaps }) {
  if (!rounds.round.length) return plotNothing("rounds", "No round has been completed.");
  const unit = unitFor(largest([...rounds.joules, ...rounds.planned_joules]), "J");
  const [color, text, swap] = ["compute", "text", "evaluate"].map(colour);
  const observed = `Observed (${sourceOf(summary)})`;
  const tips = rounds.round.map((round, at) =>
    tip(
      `Round ${whole(round)}`,
      rounds.policy[at],
      `${joules(rounds.joules[at])} (${sourceOf(summary)})`,
      `Planned ${joules(rounds.planned_joules[at])} (modelled)`,
    ),
  );
  const traces = [
    curve(rounds.round, scaled(rounds.joules, unit), tips, color, { fill: "tozeroy", fillcolor: faded(color, 0.1), cliponaxis: false }),
    curve(rounds.round, scaled(rounds.planned_joules, unit), tips, text, {
      mode: rounds.round.length > 1 ? "lines" : "markers",
      line: { color: text, width: 1.5, dash: "dot" },
    }),
  ];
  const layout = {
    xaxis: axis("Round", { showgrid: false, zeroline: false, ...roundTicks(summary.rounds_completed) }),
    yaxis: axis(`Energy, ${unit.name}`, { rangemode: "tozero" }),
    shapes: swaps.map(({ round }) => upright(round - 0.5, swap)),
  };
  const legend = [[observed, color], ["Planned (modelled)", text, "dashed"]];
  if (swaps.length) legend.push(["Change of policy", swap, "dashed"]);
  const caption = rounds.step > 1 ? `Each point is the mean of ${rounds.step} rounds` : "All devices together";
  return plot(showSection("rounds", caption), traces, layout, legend);
}
