// The charts of a whole run.

const PHASES = { compute: "Training", upload: "Upload", download: "Download", evaluate: "Evaluation", idle: "Waiting" };
const MOST_BARS = 12;
const MOST_NAMED_SWAPS = 3;

function drawEnergy({ summary, devices }) {
  const size = (device) => device.joules ?? device.planned_joules;
  const all = deviceRows(devices).filter((device) => isKnown(size(device)));
  if (!all.length) return plotNothing("energy", "No device has reported energy.");
  const rows = all.sort((a, b) => b.overPlan - a.overPlan || size(b) - size(a)).slice(0, MOST_BARS);
  const pick = (name) => rows.map((device) => device[name]);
  const unit = unitFor(largest([...pick("joules"), ...pick("planned_joules")]), "J");
  const phases = Object.keys(PHASES).filter((phase) => summary.phase_joules[phase] > 0);
  const hovertext = rows.map((device) =>
    tip(
      device.id,
      `${joules(device.joules)} (${device.source ?? "no reading"})`,
      ...phases.map((phase) => `${PHASES[phase]} ${joules(device[phase])}`),
      `Planned ${joules(device.planned_joules)} (modelled)`,
      device.gap && `Has gaps: ${device.gap}`,
    ),
  );
  const trace = (name) => ({ x: scaled(pick(name), unit), y: rows.map((_, at) => at), hovertext });
  const bars = phases.map((phase) => ({ ...trace(phase), type: "bar", orientation: "h", marker: { color: colour(phase), line: { width: 0 } } }));
  const height = Math.max(CHART_HEIGHT, 56 + 20 * rows.length);
  const marker = { symbol: "line-ns-open", size: Math.min((0.55 * height) / rows.length, 32), line: { width: 2 }, color: colour("text") };
  const remarks = rows.map((device) => (device.overPlan ? change(device.excess, 1) : device.gap && "gaps"));
  const layout = {
    height,
    barmode: "stack",
    bargap: Math.max(0.4, 1 - rows.length / 7),
    xaxis: axis(`Energy, ${unit.name} (${sourceOf(summary)})`, { rangemode: "tozero" }),
    yaxis: deviceAxis(pick("id")),
    annotations: rows.flatMap((device, y) => {
      const x = largest([device.joules, device.planned_joules]) / unit.size;
      return remarks[y] ? [label(remarks[y], colour("warn"), { x, y, xanchor: "left", xshift: 4 })] : [];
    }),
  };
  const legend = [...phases.map((phase) => [PHASES[phase], colour(phase)]), ["Planned (modelled)", marker.color, "tick"]];
  const which = rows[0].overPlan ? "those far over their plan, then those that used the most" : "those that used the most";
  const caption = rows.length < all.length ? `${rows.length} of ${whole(all.length)} devices: ${which}` : "Over the whole run";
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
    // As tall as the chart beside it.
    height: (!isNarrow() && find("#energy .chart").clientHeight) || CHART_HEIGHT,
    xaxis: axis(`Energy so far, ${unit.name} (${sourceOf(view.summary)})`, { rangemode: "tozero" }),
    yaxis: name === "loss" ? axis("Loss") : accuracyAxis(view.learning.accuracy),
  };
  const caption = view.summary.has_gaps ? "The energy has gaps, so the true curve lies further right" : "What each joule bought";
  const [color, good] = ["compute", "good"].map(colour);
  const [traces, legend] = [[learningCurve(view, name, unit, color)], [["Global model", color]]];
  if (name === "accuracy" && isKnown(view.target_accuracy)) {
    const [x, y] = [[0, largest(traces[0].x)], [view.target_accuracy, view.target_accuracy]];
    traces.push(curve(x, y, null, good, { mode: "lines", line: { color: good, width: 1.5, dash: "dot" } }));
    legend.push([`Target, ${accuracyText(view.target_accuracy)}`, good, "dashed"]);
  }
  return plot(showSection("learning", caption), traces, layout, legend);
}

function drawProgress({ summary, rounds }) {
  const longest = Math.max(summary.deadline_seconds, summary.duration_seconds, largest(rounds.end_seconds));
  const unit = timeUnitFor(longest);
  const deadline = summary.deadline_seconds / unit.size;
  const [color, muted, bad] = ["compute", "muted", "bad"].map(colour);
  const tips = rounds.round.map((round, at) =>
    tip(`Round ${whole(round)}`, `Done at ${duration(rounds.end_seconds[at])}`, rounds.policy[at]),
  );
  const most = Math.max(summary.rounds, summary.rounds_completed);
  const traces = [
    curve([0, deadline], [0, most], null, muted, { mode: "lines", line: { color: muted, width: 1.5, dash: "dot" } }),
    curve([0, ...scaled(rounds.end_seconds, unit)], [0, ...rounds.round], ["Start", ...tips], color),
  ];
  const layout = {
    xaxis: axis(`Time, ${unit.name}`, { range: [0, (1.04 * longest) / unit.size] }),
    yaxis: axis("Rounds done", { range: [0, 1.06 * most], ...roundTicks(most) }),
    shapes: [upright(deadline, bad)],
  };
  const legend = [["Rounds done", color], ["Even pace", muted, "dashed"], ["Deadline", bad, "dashed"]];
  return plot(showSection("progress", "A run above the even pace is ahead of time"), traces, layout, legend);
}

const roundTicks = (rounds) => (rounds <= 6 ? { dtick: 1 } : {});

function drawRounds({ summary, rounds, swaps, swapped_to: policies }) {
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
    shapes: swaps.map((round) => upright(round - 0.5, swap)),
    annotations: (swaps.length <= MOST_NAMED_SWAPS ? swaps : []).map((round, at) => {
      const [text, isLate] = [`${shortened(policies[at], 20)} from round ${whole(round)}`, round > 0.6 * summary.rounds_completed + 1];
      return label(text, swap, { x: round - 0.5, xanchor: isLate ? "right" : "left", yref: "paper", y: 0, yshift: 4 + 15 * at });
    }),
  };
  const legend = [[observed, color], ["Planned (modelled)", text, "dashed"]];
  if (swaps.length) legend.push(["Change of policy", swap, "dashed"]);
  const caption = rounds.step > 1 ? `Each point is the mean of ${rounds.step} rounds` : "All devices together";
  return plot(showSection("rounds", caption), traces, layout, legend);
}
