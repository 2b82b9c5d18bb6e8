// Draw what has changed, and follow the reader's choices.

const POLL_MILLISECONDS = 1000;
const SLOWEST_POLL_MILLISECONDS = 15000;
// An answer that takes this much longer than the last leaves the page out of date.
const SILENCE_MILLISECONDS = 5000;
// With a large fleet, polls slow down until they take these shares of each side's time.
const ORCHESTRATOR_SHARE = 0.05;
const BROWSER_SHARE = 0.3;

let source;
// The source's last answer, with the run that was `wanted` and when it was `readAt`.
let latest = null;
let drawn = {};
// Null follows the latest round.
let roundPosition = null;
let queue = Promise.resolve();
let isQueued = false;

const wantedRun = () => new URLSearchParams(location.hash.slice(1)).get("run") ?? "";

function showConnection(text, tone, detail = "") {
  patch(find("#connection"), withAttributes(element("span", tone, text), { title: detail }));
}

function showRoundControls(last = Number(find("#round").max)) {
  const position = Math.min(roundPosition ?? last, last);
  Object.assign(find("#round"), { max: last, value: position });
  allow("#earlier", position > 0);
  allow("#later", position < last);
  return position;
}

function chooseRound(position) {
  roundPosition = position < Number(find("#round").max) ? Math.max(position, 0) : null;
  // At once, so that the next press goes on from here.
  showRoundControls();
  refresh();
}

async function drawRound(view) {
  const last = source.roundCount(view) - 1;
  find("#timeline .controls").hidden = last < 1;
  if (last < 0) return plotNothing("timeline", "No round has been completed.");
  await drawTimeline(await source.round(view, showRoundControls(last)), view.summary.rounds);
  if (last + 1 < view.summary.rounds_completed) find("#timeline p").append(` · this file holds ${count(last + 1, "round")}`);
}

async function drawRun(view) {
  for (const draw of [drawJoules, drawEvents, drawDetails, drawEnergy, drawLearning, drawProgress, drawRounds]) await draw(view);
  if (source.isLive) return;
  drawPolicies(view, source.tariff);
  await drawComparison(source.views, view, source.tariff);
}

// All that can change with no new round.
function drawPresent(state) {
  const run = state.view?.summary ?? placeOf(state);
  const condition = run && conditionOf(state);
  document.body.classList.toggle("stale", Boolean(state.offlineSince && condition?.isStale));
  if (run) drawHeading(run, condition);
  else drawNoRun(state.wanted, source.isLive);
  drawRunList(state, state.wanted);
  drawNotices(state, condition);
  drawFigures(state, condition, source.tariff);
  for (const draw of [drawPlaces, drawPower, drawFleet]) draw(state);
}

function showOffline(detail) {
  showConnection("Offline", "dot bad", `Retrying. ${detail}`);
  if (latest) drawPresent((latest = { ...latest, offlineSince: latest.readAt }));
}

async function read() {
  const wanted = wantedRun();
  const silence = source.isLive && setTimeout(showOffline, SILENCE_MILLISECONDS + source.answerMilliseconds, "It is slow to answer.");
  try {
    latest = { ...(await source.read(wanted)), wanted, readAt: new Date() };
    if (source.isLive) showConnection("Live", "dot good");
  } catch (error) {
    if (!(error instanceof Unreachable && latest)) throw error;
    showOffline(error.message);
  } finally {
    clearTimeout(silence);
  }
}

async function draw() {
  await read();
  const { view, offlineSince } = latest;
  if (drawn.view && drawn.view.summary.run_id !== view?.summary.run_id) roundPosition = null;
  drawPresent(latest);
  if (!view) for (const section of document.querySelectorAll("section:not(#fleet)")) section.hidden = true;
  else if (view !== drawn.view) await drawRun(view);
  drawn.view = view;
  const position = roundPosition;
  if (view && !offlineSince && (view !== drawn.roundView || position !== drawn.position)) {
    await drawRound(view);
    Object.assign(drawn, { roundView: view, position });
  }
  if (!view) drawn = {};
  document.body.dataset.ready = "";
}

// One drawing at a time, and one more for all that happens meanwhile.
function refresh() {
  if (isQueued) return queue;
  isQueued = true;
  queue = queue.then(() => {
    isQueued = false;
    return draw().catch((error) => {
      if (error instanceof Unreachable) return showOffline(error.message);
      console.error(error);
      showConnection("Cannot draw", "dot bad", error.message);
    });
  });
  return queue;
}

function redraw() {
  queue = queue.then(() => (drawn = {}));
  isQueued = false;
  refresh();
}

async function poll() {
  const began = performance.now();
  const isFirst = !("ready" in document.body.dataset);
  if (isFirst || !document.hidden) await refresh();
  const pauses = [POLL_MILLISECONDS, source.answerMilliseconds / ORCHESTRATOR_SHARE, (performance.now() - began) / BROWSER_SHARE];
  // The first drawing is slow for once only.
  setTimeout(poll, isFirst ? POLL_MILLISECONDS : Math.min(largest(pauses), SLOWEST_POLL_MILLISECONDS));
}

function listen() {
  followTheme(redraw);
  const slider = find("#round");
  slider.oninput = () => chooseRound(slider.valueAsNumber);
  find("#earlier").onclick = () => chooseRound(slider.valueAsNumber - 1);
  find("#later").onclick = () => chooseRound(slider.valueAsNumber + 1);
  find("#runs").onchange = ({ target }) => (location.hash = runAddress({ run_id: target.value }));
  addEventListener("hashchange", refresh);
  // A hidden tab does not poll, so what it holds is old.
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  let width = find("main").clientWidth;
  new ResizeObserver(([{ target }]) => {
    if (width !== (width = target.clientWidth)) redraw();
  }).observe(find("main"));
}

async function start() {
  const packed = find("#report");
  source = packed ? await ReportSource.unpack(packed.textContent) : new LiveSource();
  if (packed) showConnection(`Report of ${localTime(source.written_at)}`, "quiet");
  listen();
  source.isLive ? poll() : refresh();
}

start();
