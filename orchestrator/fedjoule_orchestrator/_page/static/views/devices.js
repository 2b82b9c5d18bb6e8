// A run's devices as rows, each with what is wrong with it.

// Plans leave out the wait between rounds, which puts all devices over them alike. So a device is
// flagged at this many times both its plan and the fleet's median, and always at the second figure.
const OVER_PLAN = 1.5;
const FAR_OVER_PLAN = 3;

function deviceRows(devices) {
  const columns = Object.entries(devices);
  const rows = devices.id.map((_, row) => {
    const device = Object.fromEntries(columns.map(([name, column]) => [name, column[row]]));
    // A plan has no evaluations in it.
    const excess = device.planned_joules && isKnown(device.joules) ? (device.joules - device.evaluate) / device.planned_joules : null;
    // With gaps, a figure under the plan says nothing.
    return { ...device, excess: device.gap && excess < 1 ? null : excess };
  });
  const excesses = rows.map((device) => device.excess).filter(isKnown).sort((a, b) => a - b);
  const limit = Math.min(OVER_PLAN * Math.max(excesses[(excesses.length - 1) >> 1] ?? 1, 1), FAR_OVER_PLAN);
  return rows.map((device) => ({ ...device, overPlan: device.excess >= limit ? device.excess - 1 : 0 }));
}

const overPlanText = (device) => `${percent(device.overPlan)} over its plan`;

// Each is a text, and how far up the table it brings the device.
function deviceNotes(device) {
  return [
    device.overPlan && [overPlanText(device), device.overPlan],
    device.connected === false && ["", 3],
    isKnown(device.failure) && [`no update: ${device.failure}`, 2],
    device.gap && [`gaps: ${device.gap}`, 2],
    device.throttled && ["throttled", 0.25],
  ].filter(Boolean);
}

// What these devices draw now. One that is away or has no reading makes the sum partial.
function presentPower(devices) {
  const read = devices.filter((device) => isKnown(device.present_watts));
  if (!read.length) return null;
  const sources = [...new Set(read.map((device) => device.source))].sort().join(" + ");
  const share = read.length < devices.length ? `, ${whole(read.length)} of ${count(devices.length, "device")}` : "";
  return { watts: quantity(sum(read.map((device) => device.present_watts)), "W"), basis: `${sources}${share}` };
}
