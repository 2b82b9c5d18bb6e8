// One round: each device's training and upload, drawn over its plan.

const MOST_NAMED_ROWS = 24;
// On a touch screen a drag must scroll the page.
const CAN_ZOOM = !matchMedia("(pointer: coarse)").matches;

const KNOBS = [
  ["gpu_frequency_hertz", "GPU", (value) => quantity(value, "Hz")],
  ["memory_frequency_hertz", "Memory", (value) => quantity(value, "Hz")],
  ["cores", "Cores", (value) => quantity(value, "")],
  ["power_limit_watts", "Power limit", (value) => quantity(value, "W")],
];

function timelineTip(round, row) {
  const at = (name) => round[name]?.[row];
  const versus = (name, format) => `${format(at(name))}, planned ${format(at(`planned_${name}`))}`;
  return tip(
    at("device"),
    isKnown(at("failure")) && `No update: ${shortened(at("failure"), 70)}`,
    `Training ${versus("compute_seconds", duration)}`,
    `Frequency ${versus("frequency_hertz", (value) => quantity(value, "Hz"))}`,
    ...KNOBS.map(([name, label, format]) => isKnown(at(`planned_${name}`)) && `${label} ${versus(name, format)}`),
    `Upload starts ${versus("upload_start_seconds", duration)}`,
    `Upload takes ${versus("upload_seconds", duration)}`,
    `Power ${versus("power_watts", (value) => quantity(value, "W"))}`,
  );
}

function timelineCaption(round, rounds) {
  const shown = round.device.length;
  return [
    `Round ${whole(round.round)} of ${whole(rounds)}`,
    round.policy,
    `took ${duration(round.duration_seconds - round.setup_seconds)}, planned ${duration(round.planned_seconds)}`,
    `${whole(round.delivered)} of ${count(round.asked, "update")}`,
    shown < round.asked && `a sample of ${shown} devices`,
  ].filter(Boolean).join(" · ");
}

function drawTimeline(round, rounds) {
  const section = showSection("timeline", timelineCaption(round, rounds));
  const rows = round.device.map((_, row) => row);
  const isNamed = rows.length <= MOST_NAMED_ROWS;
  const ends = rows.map((row) => round.upload_start_seconds[row] + round.upload_seconds[row]);
  const longest = largest([round.planned_seconds, ...ends, ...round.compute_seconds]);
  const unit = timeUnitFor(longest);
  const hovertext = rows.map((row) => timelineTip(round, row));
  const [compute, upload, bad, muted] = ["compute", "upload", "bad", "muted"].map(colour);

  const bars = (starts, lengths, color, width) => ({
    type: "bar",
    orientation: "h",
    y: rows,
    base: starts ? scaled(starts, unit) : 0,
    x: scaled(lengths, unit),
    marker: { color, line: { width: 0 } },
    width,
    hovertext,
  });
  const outline = (times, color) => ({
    type: "scatter",
    mode: "lines",
    y: rows,
    x: scaled(times, unit),
    line: { color, width: 1.25, shape: "vhv" },
  });
  const failed = rows.filter((row) => isKnown(round.failure[row]));
  // Rows too thin to hold a bar within a bar have their plan drawn as a line.
  const layers = isNamed
    ? [
        bars(null, round.planned_compute_seconds, faded(compute, 0.25), 0.8),
        bars(round.planned_upload_start_seconds, round.planned_upload_seconds, faded(upload, 0.3), 0.8),
        bars(null, round.compute_seconds, compute, 0.36),
        bars(round.upload_start_seconds, round.upload_seconds, upload, 0.36),
      ]
    : [
        bars(null, round.compute_seconds, faded(compute, 0.35), 1),
        bars(round.upload_start_seconds, round.upload_seconds, upload, 1),
        outline(round.planned_compute_seconds, compute),
        outline(round.planned_upload_start_seconds, faded(muted, 0.7)),
      ];
  const traces = [
    ...layers,
    {
      type: "scatter",
      mode: "markers",
      y: failed,
      x: failed.map((row) => round.planned_upload_start_seconds[row] / unit.size),
      hovertext: failed.map((row) => hovertext[row]),
      marker: { symbol: "x", size: 9, color: bad },
    },
  ];
  const unnamed = { range: [rows.length, -1], showticklabels: false, showgrid: false, zeroline: false };
  const layout = {
    height: isNamed ? 56 + rows.length * (rows.length > 8 ? 20 : 30) : 400,
    barmode: "overlay",
    xaxis: axis(`Time since the model went out, ${unit.name}`, { range: [0, (1.02 * longest) / unit.size], fixedrange: !CAN_ZOOM }),
    dragmode: CAN_ZOOM && "zoom",
    // A zoom outlasts redrawing, but not a change of round.
    uirevision: `${round.run_id} ${round.round}`,
    yaxis: isNamed ? deviceAxis(round.device) : axis("Devices, in the order of their slots", unnamed),
    shapes: [upright(round.planned_seconds / unit.size, muted)],
  };
  const legend = isNamed
    ? [["Training", compute], ["Planned training", compute, "pale"], ["Upload", upload], ["Planned slot", upload, "pale"]]
    : [["Training", compute, "pale"], ["Planned training", compute, "tick"], ["Upload", upload], ["Planned slot", muted, "tick"]];
  legend.push(["Planned end", muted, "dashed"]);
  return plot(section, traces, layout, failed.length ? [...legend, ["No update", bad]] : legend);
}
