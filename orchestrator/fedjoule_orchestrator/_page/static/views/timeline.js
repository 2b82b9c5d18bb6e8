// One round: each device's download, training and upload, drawn over its plan, cell by cell.

const MOST_NAMED_ROWS = 24;
const MOST_NAMED_CELLS = 12;
// On a touch screen a drag must scroll the page.
const CAN_ZOOM = !matchMedia("(pointer: coarse)").matches;

const KNOBS = [
  ["gpu_frequency_hertz", "GPU", (value) => quantity(value, "Hz")],
  ["memory_frequency_hertz", "Memory", (value) => quantity(value, "Hz")],
  ["cores", "Cores", (value) => quantity(value, "")],
  ["power_limit_watts", "Power limit", (value) => quantity(value, "W")],
];

const sizeOf = (bits) => (isKnown(bits) ? bytes(bits / 8) : null);

function timelineTip(round, row) {
  const at = (name) => round[name]?.[row];
  const versus = (name, format) => `${isKnown(at(name)) ? format(at(name)) : MISSING}, planned ${format(at(`planned_${name}`))}`;
  const planned = (name, label, format) => isKnown(at(`planned_${name}`)) && `${label} ${versus(name, format)}`;
  return tip(
    joined(at("device"), at("cell")),
    isKnown(at("failure")) && `No update: ${shortened(at("failure"), 70)}`,
    planned("local_steps", "Local steps", stepsText),
    at("download_bits") && `Received ${sizeOf(at("download_bits"))}`,
    planned("download_seconds", "Download takes", duration),
    planned("compute_seconds", "Training takes", duration),
    `Frequency ${versus("frequency_hertz", (value) => quantity(value, "Hz"))}`,
    ...KNOBS.map((knob) => planned(...knob)),
    at("update_bits") && `Sent ${sizeOf(at("update_bits"))}`,
    planned("upload_start_seconds", "Upload starts", duration),
    planned("upload_seconds", "Upload takes", duration),
    `Power ${versus("power_watts", (value) => quantity(value, "W"))}`,
  );
}

function timelineCaption(round, rounds) {
  const shown = round.device.length;
  return joined(
    `Round ${whole(round.round)} of ${whole(Math.max(rounds, round.round))}`,
    round.policy,
    `took ${duration(round.duration_seconds - round.setup_seconds)}, planned ${duration(round.planned_seconds)}`,
    round.cell_wait_seconds && `waited ${duration(round.cell_wait_seconds)} for other runs`,
    `${whole(round.delivered)} of ${count(round.asked, "update")}`,
    round.sat_out && `${count(round.sat_out, "device")} sat out`,
    shown < round.asked && `a sample of ${shown} devices`,
  );
}

// The starts and lengths of each phase, with `prefix` "planned_" or "". Where devices do not take
// turns to download, the round's clock starts once they have the model.
function phaseTimes(round, prefix) {
  const column = (name) => round[prefix + name] ?? round.device.map(() => null);
  const hasTurn = (row) => Boolean(round.planned_download_seconds?.[row]);
  const downloads = column("download_seconds").map((seconds, row) => (hasTurn(row) ? seconds : null));
  const starts = column("download_start_seconds").map((seconds) => seconds ?? 0);
  return {
    download: [starts, downloads],
    compute: [starts.map((start, row) => start + downloads[row]), column("compute_seconds")],
    upload: [column("upload_start_seconds"), column("upload_seconds")],
  };
}

const endsOf = ([starts, lengths]) => lengths.map((length, row) => (isKnown(length) ? starts[row] + length : null));

// Each row's place on the axis, with room for a heading over each cell. Rows come cell by cell.
function placeRows(round, isNamed) {
  const cells = round.cell ?? [];
  const room = new Set(cells).size > MOST_NAMED_CELLS && !isNamed ? 0 : isNamed ? 1 : round.device.length / 16;
  const headings = [];
  const places = round.device.map((_, row) => {
    if (room && cells[row] !== cells[row - 1]) headings.push([cells[row], row + room * (headings.length + 0.5) - 0.5]);
    return row + room * headings.length;
  });
  return { places, headings };
}

function workLabels(round, places) {
  const steps = (value) => isKnown(value) && `${stepsText(value)} step${value === 1 ? "" : "s"}`;
  const texts = places.map((_, row) => joined(steps(round.local_steps?.[row]), sizeOf(round.update_bits?.[row])));
  return texts.flatMap((text, row) => (text ? [label(text, colour("muted"), { xref: "paper", x: 1, xanchor: "left", xshift: 6, y: places[row] })] : []));
}

function drawTimeline(round, rounds) {
  const section = showSection("timeline", timelineCaption(round, rounds));
  const rows = round.device.map((_, row) => row);
  const isNamed = rows.length <= MOST_NAMED_ROWS;
  const { places, headings } = placeRows(round, isNamed);
  const [planned, seen] = [phaseTimes(round, "planned_"), phaseTimes(round, "")];
  const phases = Object.keys(seen).filter((phase) => planned[phase][1].some(Boolean));
  const longest = largest([round.planned_seconds, ...Object.values(seen).flatMap(endsOf)]);
  const unit = timeUnitFor(longest);
  const hovertext = rows.map((row) => timelineTip(round, row));
  const [bad, muted] = ["bad", "muted"].map(colour);

  const bars = (name, [starts, lengths], color, width) => ({
    name,
    type: "bar",
    orientation: "h",
    y: places,
    base: scaled(starts, unit),
    x: scaled(lengths, unit),
    // The outline keeps a short transfer in sight.
    marker: { color, line: { color, width: name === "upload" || name === "download" ? 1 : 0 } },
    width,
    hovertext,
  });
  const dots = (times) => ({ type: "scatter", mode: "markers", y: places, x: scaled(times, unit), marker: { color: muted, size: 2 } });
  const failed = rows.filter((row) => isKnown(round.failure[row]));
  // Rows too thin to hold a bar within a bar have their plan drawn as dots.
  const layers = isNamed
    ? [
        ...phases.map((phase) => bars(`planned ${phase}`, planned[phase], faded(colour(phase), 0.25), 0.8)),
        ...phases.map((phase) => bars(phase, seen[phase], colour(phase), 0.4)),
      ]
    : [
        ...phases.map((phase) => bars(phase, seen[phase], faded(colour(phase), phase === "compute" ? 0.45 : 1), 1)),
        dots(endsOf(planned.compute)),
        dots(planned.upload[0]),
      ];
  const crosses = {
    type: "scatter",
    mode: "markers",
    y: failed.map((row) => places[row]),
    x: failed.map((row) => round.planned_upload_start_seconds[row] / unit.size),
    hovertext: failed.map((row) => hovertext[row]),
    marker: { symbol: "x", size: 9, color: bad },
  };
  const unnamed = { range: [places.at(-1) + 1, -1], showticklabels: false, showgrid: false, zeroline: false };
  const work = isNamed && !isNarrow() ? workLabels(round, places) : [];
  const cellLabel = ([name, y]) => label(shortened(name, 40), colour("text"), { xref: "paper", x: 0, xanchor: "left", y, bgcolor: colour("card") });
  const layout = {
    height: isNamed ? 56 + (places.at(-1) + 1) * (rows.length > 8 ? 20 : 26) : 400,
    margin: { l: 8, r: work.length ? 128 : 12, t: 10, b: 8 },
    barmode: "overlay",
    xaxis: axis(`Time since the model went out, ${unit.name}`, { range: [0, (1.02 * longest) / unit.size], fixedrange: !CAN_ZOOM }),
    dragmode: CAN_ZOOM && "zoom",
    // A zoom outlasts redrawing, but not a change of round.
    uirevision: `${round.run_id} ${round.round}`,
    yaxis: isNamed ? deviceAxis(round.device, places) : axis("Devices, in the order of their slots", unnamed),
    shapes: [upright(round.planned_seconds / unit.size, muted)],
    annotations: [...work, ...headings.map(cellLabel)],
  };
  const legend = [...phases.map((phase) => [PHASES[phase], colour(phase)]), ["Plan", muted, isNamed ? "pale" : "tick"], ["Planned end", muted, "dashed"]];
  return plot(section, [...layers, crosses], layout, failed.length ? [...legend, ["No update", bad]] : legend);
}
