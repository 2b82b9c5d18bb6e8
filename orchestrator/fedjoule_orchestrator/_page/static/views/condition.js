// How a run stands. Only fresh news of a run that is moving may call it on track.
// A condition has a `label` and `tone` for the run, a `verdict` on its deadline, its `elapsed`
// seconds, perhaps a `notice`, and `isStale` if its figures may have been overtaken.

const MOST_NAMED = 8;
// A round is overdue after this many times the time that it may take, and a little more.
const OVERDUE_FACTOR = 2;
const OVERDUE_SECONDS = 2;

const placeOf = ({ live }) => live?.runs.find((run) => run.run_id === live.shown);

function endedCondition(summary) {
  const { state, ended, rounds_completed: done, duration_seconds: elapsed } = summary;
  const spare = summary.deadline_seconds - elapsed;
  const after = `after ${count(done, "round")} of ${whole(Math.max(summary.rounds, done))}`;
  const cut = { elapsed, verdict: spare < 0 ? ["bad", `Missed by ${duration(-spare)}`] : ["quiet", ended ? "Stopped before the end" : "Did not complete"] };
  if (state === "failed") return { ...cut, label: state, tone: "bad", notice: `The run failed: ${summary.error}` };
  if (state !== "completed") return { ...cut, label: state, tone: "warn", notice: `The run was ${state} ${after}.` };
  if (ended === "stopped") return { ...cut, label: ended, tone: "quiet", notice: `The run was stopped ${after}.` };
  return { elapsed, label: state, tone: "good", verdict: spare < 0 ? cut.verdict : ["good", `Met, with ${duration(spare)} to spare`] };
}

// For a run that the orchestrator holds, but that is not at work. Null if it is.
function heldCondition(place) {
  const names = listed(place.awaited_devices, MOST_NAMED, place.awaited_count);
  const held = (label, tone, verdict, notice) => ({ label, tone, verdict: [tone, verdict], notice });
  if (place.state === "queued") {
    const busy = place.awaited_count ? ` These devices are not yet free for it: ${names}.` : "";
    return held("queued", "quiet", "Waiting for its turn", `Waiting for its turn. Its deadline starts when it does.${busy}`);
  }
  if (place.state === "stopping") return held("ending", "quiet", "Ending");
  if (place.state === "away") {
    return held("cut off", "warn", "Waiting for its command", "The run was cut off. It goes on when its “fedjoule run” reconnects.");
  }
  if (place.awaited_count) return held("waiting", "warn", "Waiting for devices", `Waiting for devices: ${names}.`);
  return place.state === "running" ? null : held("starting", "active", "Starting", "The run is starting.");
}

function paceCondition({ summary, rounds }, place, away) {
  const { elapsed_seconds: elapsed } = place;
  const spare = summary.deadline_seconds - elapsed;
  const [before, last] = [0, 0, ...rounds.end_seconds].slice(-2);
  const allowed = (summary.deadline_seconds - last) / Math.max(place.rounds - summary.rounds_completed, 1);
  const isOverdue = elapsed - last > OVERDUE_FACTOR * Math.max(allowed, (last - before) / rounds.step) + OVERDUE_SECONDS;
  const notice = away.length ? `Going on without ${count(away.length, "device")}: ${listed(away, MOST_NAMED)}.` : null;
  const going = (tone, verdict) => ({ label: "running", tone: "active", verdict: [tone, verdict], notice, noticeTone: "warn" });
  if (isOverdue) return going("warn", `No round for ${duration(elapsed - last)}`);
  if (!summary.rounds_completed) return going("quiet", "In its first round");
  if (summary.slack_seconds < 0) return going("warn", `At risk, by ${duration(-summary.slack_seconds)}`);
  if (away.length) return going("warn", `Short of devices, ${duration(spare)} left`);
  return going("good", `On track, ${duration(spare)} left`);
}

function liveCondition(state, place) {
  const { view, fleet } = state;
  const connected = new Set(fleet.filter((device) => device.connected).map((device) => device.id));
  const away = view?.devices.id.filter((id) => !connected.has(id)) ?? [];
  // The orchestrator gives the devices of a round some time to come back before it says so.
  const isDeserted = place.state === "running" && !place.awaited_count && away.length && away.length === view.devices.id.length;
  const held = heldCondition(isDeserted ? { ...place, awaited_devices: away, awaited_count: away.length } : place);
  const condition = held ?? (view ? paceCondition(view, place, away) : heldCondition({ ...place, state: "starting" }));
  const elapsed = Math.max(place.elapsed_seconds, view?.summary.duration_seconds ?? 0);
  const late = elapsed - (view?.summary.deadline_seconds ?? Infinity);
  if (late > 0) condition.verdict = ["bad", joined(held?.verdict[1], `Missed by ${duration(late)}`)];
  return { ...condition, elapsed, isStale: Boolean(held) };
}

// `state` is what a source has read, with `offlineSince` if it can read no more.
function conditionOf(state) {
  const [summary, place] = [state.view?.summary, placeOf(state)];
  // The ledger may be a moment ahead of the orchestrator's status.
  const isOver = summary && summary.state !== "running" && (!place || ["running", "stopping"].includes(place.state));
  if (isOver) return endedCondition(summary);
  const unknown = { label: "unknown", tone: "quiet", verdict: ["quiet", "Unknown"], elapsed: summary?.duration_seconds, isStale: true };
  if (state.offlineSince) return unknown;
  if (place) return liveCondition(state, place);
  if (state.live) return { ...unknown, label: "ending", verdict: ["quiet", "Ending"] };
  const notice = `The run had not ended when this report was written, so its figures are partial. Its last entry is of ${localTime(summary.updated_at)}.`;
  return { ...unknown, label: "unfinished", tone: "warn", verdict: ["quiet", "Unknown: it had not ended"], notice };
}

const conditionBadge = ({ label, tone }) => badge(label, `dot ${tone}`);
