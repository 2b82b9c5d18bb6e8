// The table of devices, which can be sorted, filtered and paged.

const PAGE_ROWS = 15;
const fleet = { rows: [], columns: [], sortKey: "trouble", descending: true, page: 0 };

function deviceNotes(device) {
  return [
    isKnown(device.failure) && `no update: ${device.failure}`,
    device.gap && `gaps: ${device.gap}`,
    device.throttled && "throttled",
    device.unresolved?.length && `too short to resolve: ${device.unresolved.join(", ")}`,
  ].filter(Boolean).join("; ");
}

// `connections` has [id, is connected, energy source] for each device that the orchestrator knows.
function fleetRows(devices, connections) {
  const byId = new Map();
  devices?.id.forEach((id, row) =>
    byId.set(id, Object.fromEntries(Object.entries(devices).map(([name, column]) => [name, column[row]]))),
  );
  for (const [id, connected, source] of connections ?? []) {
    const device = byId.get(id) ?? { id };
    byId.set(id, { ...device, connected, source: device.source ?? source });
  }
  return [...byId.values()].map((device) => {
    const [notes, connected] = [deviceNotes(device), Boolean(device.connected)];
    const excess = device.planned_joules && isKnown(device.joules) ? device.joules / device.planned_joules : null;
    return { ...device, connected, notes, excess, trouble: Boolean(notes) + Boolean(connections && !connected) };
  });
}

function fleetColumns(isLive, hasRun) {
  const number = (key, heading, format) => ({
    key, heading, kind: "number", cell: (row) => (isKnown(row[key]) ? format(row[key], row) : MISSING),
  });
  const link = (row) => element("span", `dot ${row.connected ? "good" : "quiet"}`, row.connected ? "connected" : "away");
  const source = (row) => row.source && [sourceBadge(row.source), row.source === "measured" && row.covers && element("span", "muted", ` ${row.covers}`)];
  const has = (key) => fleet.rows.some((row) => isKnown(row[key]) && row[key] !== "");
  return [
    { key: "id", heading: "Device", cell: (row) => Object.assign(element("span", "", row.id), { title: row.id }) },
    isLive && { key: "connected", heading: "Link", cell: link },
    hasRun && number("joules", "Energy", joules),
    { key: "source", heading: "Source", cell: source },
    hasRun && number("planned_joules", "Plan (modelled)", joules),
    hasRun && number("excess", "Off plan", (share) => change(share, 1)),
    hasRun && number("delivered", "Updates", (done, row) => `${whole(done)} of ${whole(row.asked)}`),
    has("frequency_hertz") && number("frequency_hertz", "Frequency", (value) => quantity(value, "Hz")),
    has("power_watts") && number("power_watts", "Radio", (value) => quantity(value, "W")),
    has("gain") && number("gain", "Gain", (gain) => `${(10 * Math.log10(gain)).toFixed(1)} dB`.replace("-", "−")),
    has("battery_fraction") && number("battery_fraction", "Battery", (share) => percent(share)),
    has("notes") && { key: "notes", heading: "Notes", kind: "prose", cell: (row) => element("span", "warn", row.notes) },
  ].filter(Boolean);
}

function drawFleet(devices, connections) {
  fleet.rows = fleetRows(devices, connections);
  if (!fleet.rows.length) return;
  fleet.columns = fleetColumns(Boolean(connections), Boolean(devices));
  const size = count(fleet.rows.length, "device");
  const connected = fleet.rows.filter((row) => row.connected).length;
  const facts = [connections ? `${whole(connected)} of ${size} connected` : size, devices && "settings are those of the latest round"];
  showSection("fleet", facts.filter(Boolean).join(" · "));
  drawFleetPage();
}

function compareDevices(first, second) {
  const [a, b] = [first[fleet.sortKey], second[fleet.sortKey]];
  if (!isKnown(a) || !isKnown(b)) return isKnown(b) - isKnown(a);
  const order = typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b;
  return fleet.descending ? -order : order;
}

function sortButton({ key, heading, kind }) {
  const isActive = key === fleet.sortKey;
  const button = element("button", "", heading, isActive && (fleet.descending ? " ↓" : " ↑"));
  button.onclick = () => {
    Object.assign(fleet, { sortKey: key, descending: isActive ? !fleet.descending : kind === "number", page: 0 });
    drawFleetPage();
  };
  return button;
}

function drawFleetPage() {
  const wanted = find("#filter").value.toLowerCase();
  const rows = fleet.rows.filter((row) => `${row.id} ${row.notes}`.toLowerCase().includes(wanted)).sort(compareDevices);
  const lastPage = Math.max(Math.ceil(rows.length / PAGE_ROWS) - 1, 0);
  fleet.page = Math.min(fleet.page, lastPage);
  const start = fleet.page * PAGE_ROWS;
  const shown = rows.slice(start, start + PAGE_ROWS);
  const columns = fleet.columns.map((column) => ({ ...column, heading: sortButton(column) }));
  find("#fleet .table").replaceChildren(table(columns, shown));
  find("#fleet .controls").hidden = fleet.rows.length <= PAGE_ROWS && !wanted;
  find("#shown").textContent = rows.length ? `${start + 1}–${start + shown.length} of ${whole(rows.length)}` : "none";
  find("#previous").disabled = fleet.page === 0;
  find("#next").disabled = fleet.page === lastPage;
}

function turnFleetTo(page) {
  fleet.page = page;
  drawFleetPage();
}

find("#filter").oninput = () => turnFleetTo(0);
find("#previous").onclick = () => turnFleetTo(fleet.page - 1);
find("#next").onclick = () => turnFleetTo(fleet.page + 1);
