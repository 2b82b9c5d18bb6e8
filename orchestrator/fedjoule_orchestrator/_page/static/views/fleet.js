// The table of devices, which can be sorted, filtered and paged. It has either the devices of the
// run on show, as they were in it, or all that the orchestrator knows now.

const PAGE_ROWS = 15;
const fleet = { state: null, showsAll: false, rows: [], columns: [], sortKey: "trouble", descending: true, page: 0 };

function numberColumn(key, heading, format) {
  return { key, heading, kind: "number", cell: (row) => (isKnown(row[key]) ? format(row[key], row) : MISSING) };
}

const nameCell = (row) => [withAttributes(element("span", "name", row.id), { title: row.id }), row.notes && element("div", "note warn", row.notes)];
const sourceCell = (row) => row.source && [
  sourceBadge(row.source),
  row.source === "measured" && row.covers && element("span", "muted", ` ${row.covers}`),
  row.unresolved?.length > 0 && element("div", "note muted", `too short to resolve: ${row.unresolved.join(", ")}`),
];
const powerCell = (row) => (row.connected && !isKnown(row.present_watts) ? element("span", "muted", "no reading") : quantity(row.present_watts, "W"));
const linkCell = (row) => element("span", `dot ${row.connected ? "good" : "warn"}`, row.connected ? "connected" : "away");

// The first three fit a phone. A column that no row has a figure for is left out.
const FLEET_COLUMNS = [
  { key: "id", heading: "Device", cell: nameCell },
  numberColumn("joules", "Energy", joules),
  numberColumn("excess", "Off plan", (share) => change(share, 1)),
  { key: "connected", heading: "Link", cell: linkCell },
  { key: "present_watts", heading: "Power now", kind: "number", cell: powerCell },
  { key: "source", heading: "Source", cell: sourceCell },
  { key: "run", heading: "Run", cell: (row) => row.run ?? MISSING },
  numberColumn("planned_joules", "Plan (modelled)", joules),
  numberColumn("delivered", "Updates", (done, row) => (row.asked ? `${whole(done)} of ${whole(row.asked)}` : "none asked")),
  numberColumn("local_steps", "Steps", stepsText),
  numberColumn("upload_bytes", "Sent", bytes),
  numberColumn("download_bytes", "Received", bytes),
  { key: "cell", heading: "Cell", cell: (row) => row.cell ?? MISSING },
  numberColumn("frequency_hertz", "Clock", (value) => quantity(value, "Hz")),
  numberColumn("power_watts", "Radio", (value) => quantity(value, "W")),
  numberColumn("gain", "Gain", (gain) => `${(10 * Math.log10(gain)).toFixed(1)} dB`.replace("-", "−")),
  numberColumn("battery_fraction", "Battery", (share) => percent(share)),
];

function runRows(state) {
  // Who is connected now says nothing of a run that is over.
  const now = placeOf(state) && !state.offlineSince && new Map(state.fleet.map((device) => [device.id, device]));
  return deviceRows(state.view.devices).map((device) => {
    const { connected = false, present_watts } = (now && now.get(device.id)) || {};
    const row = now ? { ...device, connected, present_watts } : device;
    const notes = deviceNotes(row);
    return { ...row, notes: notes.map(([text]) => text).filter(Boolean).join("; "), trouble: largest(notes.map(([, weight]) => weight)) };
  });
}

function presentRows({ fleet, live, offlineSince }) {
  const names = new Map(live.runs.map((run) => [run.run_id, run.name || run.run_id]));
  if (offlineSince) return fleet.map(({ id, source }) => ({ id, source }));
  return fleet.map((device) => ({ ...device, run: names.get(device.run_id), trouble: Number(device.connected) }));
}

function fleetCaption(isPresent) {
  const size = count(fleet.rows.length, "device");
  const isLinked = fleet.rows.some((row) => isKnown(row.connected));
  const connected = `${whole(fleet.rows.filter((row) => row.connected).length)} of ${size} connected`;
  if (isPresent) return isLinked ? connected : `${size}, when the orchestrator last answered`;
  return joined(isLinked ? connected : `${size} in this run`, "clock, radio and gain are those of its last round");
}

function drawFleet(state = fleet.state) {
  fleet.state = state;
  const isPresent = Boolean(state.live) && (fleet.showsAll || !state.view);
  fleet.rows = isPresent ? presentRows(state) : state.view ? runRows(state) : [];
  find("#fleet").hidden = !fleet.rows.length && !state.view;
  if (find("#fleet").hidden) return;
  const isKept = (key) => key === "id" || key === (isPresent ? "present_watts" : "joules") || fleet.rows.some((row) => isKnown(row[key]));
  fleet.columns = FLEET_COLUMNS.filter(({ key }) => isKept(key));
  if (!isKept(fleet.sortKey)) Object.assign(fleet, { sortKey: "trouble", descending: true });
  showSection("fleet", fleetCaption(isPresent));
  find("#scope").hidden = !(state.live && state.view);
  find("#of-run").ariaPressed = String(!isPresent);
  find("#of-all").ariaPressed = String(isPresent);
  drawFleetPage();
}

function compareDevices(first, second) {
  const [a, b] = [first[fleet.sortKey], second[fleet.sortKey]];
  if (!isKnown(a) || !isKnown(b)) return isKnown(b) - isKnown(a);
  const order = typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b;
  return fleet.descending ? -order : order;
}

function sortable(column) {
  const order = column.key === fleet.sortKey && (fleet.descending ? "descending" : "ascending");
  return { ...column, heading: element("button", "", column.heading), attributes: { "data-key": column.key, "aria-sort": order } };
}

function drawFleetPage() {
  const wanted = find("#filter").value.toLowerCase();
  const rows = fleet.rows.filter((row) => joined(row.id, row.notes, row.cell, row.run).toLowerCase().includes(wanted)).sort(compareDevices);
  const lastPage = Math.max(Math.ceil(rows.length / PAGE_ROWS) - 1, 0);
  fleet.page = Math.min(Math.max(fleet.page, 0), lastPage);
  const start = fleet.page * PAGE_ROWS;
  const shown = rows.slice(start, start + PAGE_ROWS);
  patch(find("#fleet .table"), table(fleet.columns.map(sortable), shown));
  find("#pages").hidden = fleet.rows.length <= PAGE_ROWS && !wanted;
  patch(find("#shown"), rows.length ? `${start + 1}–${start + shown.length} of ${whole(rows.length)}` : "none");
  allow("#previous", fleet.page > 0);
  allow("#next", fleet.page < lastPage);
}

function changeFleet(changes) {
  Object.assign(fleet, { page: 0 }, changes);
  drawFleet();
}

find("#fleet .table").onclick = ({ target }) => {
  const column = FLEET_COLUMNS.find(({ key }) => key === target.closest("th")?.dataset.key);
  if (column) changeFleet({ sortKey: column.key, descending: column.key === fleet.sortKey ? !fleet.descending : column.kind === "number" });
};
find("#filter").oninput = () => changeFleet({});
find("#previous").onclick = () => changeFleet({ page: fleet.page - 1 });
find("#next").onclick = () => changeFleet({ page: fleet.page + 1 });
find("#of-run").onclick = () => changeFleet({ showsAll: false });
find("#of-all").onclick = () => changeFleet({ showsAll: true });
