// The top of the page: which run, and what is wrong with it.

function drawHeading(run, condition) {
  document.title = `${run.name || run.run_id} · fedjoule`;
  patch(find("#heading"), [
    element("h1", "", run.name || run.run_id),
    conditionBadge(condition),
    element("span", "muted", joined(policiesText(run), run.name && run.run_id, run.started_at && localTime(run.started_at))),
  ]);
}

function drawNoRun(wanted, isLive) {
  document.title = "fedjoule";
  const latest = withAttributes(element("a", "", isLive ? "Show the latest run" : "Show the first run"), { href: "#" });
  const [title, ...words] = wanted
    ? ["No such run", `${isLive ? "The orchestrator" : "This report"} has no run with the id or name “${shortened(wanted, 80)}”. `, latest]
    : ["No run yet", "Start one with “fedjoule run”."];
  patch(find("#heading"), element("div", "empty", element("h1", "", title), element("p", "", words)));
}

function runNotices({ devices }) {
  const rows = deviceRows(devices);
  const gaps = rows.filter((device) => device.gap).map((device) => `${device.id} (${device.gap})`);
  const over = rows.filter((device) => device.overPlan).sort((a, b) => b.overPlan - a.overPlan);
  const excesses = over.map((device) => `${device.id} (${change(device.excess, 1)})`);
  return [
    gaps.length && ["warn", `The energy total has gaps, so the true figure is higher: ${listed(gaps, 3)}.`],
    over.length === 1 && ["warn", `${over[0].id} is ${overPlanText(over[0])}.`],
    over.length > 1 && ["warn", `${count(over.length, "device")} are far over their plans: ${listed(excesses, 3)}.`],
  ];
}

function drawNotices({ view, offlineSince }, condition) {
  const since = offlineSince?.toLocaleTimeString();
  const notices = [
    since && ["bad", `The orchestrator has not answered since ${since}. This is what it last said.`],
    condition?.notice && [condition.noticeTone ?? condition.tone, condition.notice],
    ...(view ? runNotices(view) : []),
  ];
  patch(find("#notices"), notices.filter(Boolean).map(([tone, text]) => element("p", `notice ${tone}`, text)));
}
