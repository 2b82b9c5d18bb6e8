// Draw what has changed, and follow the reader's choices.

const POLL_MILLISECONDS = 1000;
const SLOWEST_POLL_MILLISECONDS = 15000;
// With a large fleet, polls slow down until they take these shares of each side's time.
const ORCHESTRATOR_SHARE = 0.05;
const BROWSER_SHARE = 0.3;

let source;
let drawn = {};
// Null follows the latest round.
let roundPosition = null;
let queue = Promise.resolve();

const chosenRunId = () => new URLSearchParams(location.hash.slice(1)).get("run") ?? "";

function showConnection(text, tone) {
  const status = find("#connection");
  if (status.textContent !== text) status.replaceChildren(element("span", tone, text));
}

function drawRunList(runs) {
  const options = runs.map((run) => new Option(runLabel(run), run.run_id));
  if (source.isLive) options.unshift(new Option("Latest run", ""));
  const list = find("#runs");
  list.replaceChildren(...options);
  list.hidden = runs.length < 2;
}

async function drawRound(view) {
  const last = source.roundCount(view) - 1;
  find("#timeline .controls").hidden = last < 1;
  if (last < 0) return plotNothing("timeline", "No round has been completed.");
  const position = Math.min(roundPosition ?? last, last);
  Object.assign(find("#round"), { max: last, value: position });
  find("#earlier").disabled = position === 0;
  find("#later").disabled = position === last;
  const round = await source.round(view, position);
  await drawTimeline(round, view.summary.rounds);
  if (last + 1 < view.summary.rounds_completed) find("#timeline p").append(` · this file holds ${count(last + 1, "round")}`);
}

async function drawRun(view) {
  document.title = `${view.summary.name || view.summary.run_id} · fedjoule`;
  for (const draw of [drawHeading, drawNotices, drawEvents, drawDetails]) draw(view);
  for (const draw of [drawEnergy, drawLearning, drawProgress, drawRounds]) await draw(view);
  if (source.isLive) return;
  drawPolicies(view, source.tariff);
  await drawComparison(source.views, view, source.tariff);
}

async function draw() {
  const state = await source.read(chosenRunId());
  const { view, live } = state;
  const isNew = view !== drawn.view;
  let position = null;
  if (state.runs !== drawn.runs) drawRunList(state.runs);
  if (isNew || state.runs !== drawn.runs) find("#runs").value = source.isLive ? chosenRunId() : view?.summary.run_id;
  if (view) {
    if (drawn.view && drawn.view.summary.run_id !== view.summary.run_id) roundPosition = null;
    const isTicking = live?.run_id === view.summary.run_id && view.summary.state === "running";
    if (isNew || isTicking) drawFigures(view, isTicking ? live.elapsed_seconds : view.summary.duration_seconds, source.tariff);
    if (isNew) await drawRun(view);
    position = roundPosition;
    if (isNew || position !== drawn.position) await drawRound(view);
  } else if (source.isLive && chosenRunId()) {
    // That run has been pruned.
    location.hash = "";
  } else if (isNew) drawNoRun();
  if (isNew || state.fleet !== drawn.fleet) drawFleet(view?.devices, state.fleet);
  drawn = { ...state, position };
  if (source.isLive) showConnection("Live", "dot good");
  document.body.dataset.ready = "";
}

let isQueued = false;

// One drawing at a time, and one more for all that happens meanwhile.
function refresh() {
  if (isQueued) return queue;
  isQueued = true;
  queue = queue.then(() => {
    isQueued = false;
    return draw().catch((error) => {
      if (!(error instanceof Unreachable)) console.error(error);
      showConnection(error instanceof Unreachable ? "Offline, retrying" : "Cannot draw", "dot bad");
      find("#connection").title = error.message;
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

function chooseRound(position) {
  roundPosition = position < Number(find("#round").max) ? position : null;
  refresh();
}

function rememberedTheme(theme) {
  try {
    if (theme) localStorage.setItem("fedjoule-theme", theme);
    return localStorage.getItem("fedjoule-theme");
  } catch {
    // A browser may refuse storage, to a file above all.
    return theme;
  }
}

function listen() {
  const root = document.documentElement.dataset;
  const prefersDark = matchMedia("(prefers-color-scheme: dark)");
  if (rememberedTheme()) root.theme = rememberedTheme();
  prefersDark.onchange = redraw;
  find("#theme").onclick = () => {
    const isDark = root.theme ? root.theme === "dark" : prefersDark.matches;
    root.theme = rememberedTheme(isDark ? "light" : "dark");
    redraw();
  };
  const slider = find("#round");
  slider.oninput = () => chooseRound(slider.valueAsNumber);
  find("#earlier").onclick = () => chooseRound(slider.valueAsNumber - 1);
  find("#later").onclick = () => chooseRound(slider.valueAsNumber + 1);
  find("#runs").onchange = ({ target }) => (location.hash = new URLSearchParams({ run: target.value }));
  addEventListener("hashchange", refresh);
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
