// The whole orchestrator: its runs and its queue, its present power, and the list of past runs.

const MOST_PLACES = 8;

function placeCard(place, position, state) {
  const condition = state.offlineSince ? { label: "unknown", tone: "quiet" } : (heldCondition(place) ?? { label: "running", tone: "active" });
  const isQueued = place.state === "queued";
  const progress = isQueued
    ? `number ${position} in the queue, for ${duration(place.queued_seconds)}`
    : place.state !== "starting" && `${whole(place.rounds_completed)} of ${count(place.rounds, "round")}`;
  const card = element(
    "a",
    "place",
    element("div", "title", element("strong", "", place.name || place.run_id), conditionBadge(condition)),
    element("div", "muted", joined(policiesText(place), count(place.device_count, "device"), progress)),
    meter(isQueued ? 0 : place.rounds_completed / place.rounds, condition.tone),
  );
  return withAttributes(card, { href: runAddress(place), "data-key": place.run_id, "aria-current": place === placeOf(state) && "page" });
}

// One run that is the one on show needs no list.
function drawPlaces(state) {
  const places = state.live?.runs ?? [];
  const queue = places.filter((place) => place.state === "queued");
  const isNeeded = places.some((place) => place !== placeOf(state));
  const shown = places.filter((place, at) => at < MOST_PLACES || place === placeOf(state));
  const more = shown.length < places.length && element("p", "muted", `and ${whole(places.length - shown.length)} more, in the list above`);
  patch(find("#places"), isNeeded && [shown.map((place) => placeCard(place, queue.indexOf(place) + 1, state)), more]);
}

function drawPower({ fleet, offlineSince }) {
  const now = !offlineSince && fleet && presentPower(fleet.filter((device) => device.connected));
  patch(find("#power"), now && [element("strong", "", now.watts), " now", element("span", "basis", ` (${now.basis})`)]);
}

function drawRunList(state, wanted) {
  const shown = state.view?.summary ?? placeOf(state);
  const runs = new Map([...(state.live?.runs ?? []).toReversed(), ...(state.runs ?? []), shown].filter(Boolean).map((run) => [run.run_id, run]));
  const options = [...runs.values()].map((run) => new Option(joined(runLabel(run), policiesText(run)), run.run_id));
  const list = find("#runs");
  patch(list, [state.live && new Option("Latest run", ""), options]);
  const value = state.live && !wanted ? "" : shown?.run_id;
  // Set anew, it would move the reader's place in the open list.
  if (list.value !== value) list.value = value;
  list.hidden = runs.size < 2;
}
