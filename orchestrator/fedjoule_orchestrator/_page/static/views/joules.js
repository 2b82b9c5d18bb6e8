// Where the joules went, and which changes the model says would save the most.

const USE_COLOURS = { training: "compute", transfers: "upload", waiting: "idle", evaluation: "evaluate" };
const ENERGY_NAMES = { total: "in total", "above-idle": "above idle" };
// For a change that has no caveat.
const REMARKS = {
  policy: "The same work, by the same deadline.",
  compression: "The model stays exactly the same.",
  deadline: "With more time, the devices can run slower.",
};

function useDetail(use, devices) {
  const total = (name) => (devices[name].some(isKnown) ? sum(devices[name]) : null);
  const [steps, up, down] = ["local_steps", "upload_bytes", "download_bytes"].map(total);
  if (use === "training") return steps && `${stepsText(steps)} local step${steps === 1 ? "" : "s"}`;
  if (use === "transfers") return [up && `${bytes(up)} up`, down && `${bytes(down)} down`].filter(Boolean).join(", ");
  return use === "waiting" ? "at idle power" : "on the devices";
}

function usesPicture({ uses, devices }) {
  const spent = Object.entries(uses).filter(([, value]) => value > 0);
  const total = sum(spent.map(([, value]) => value));
  if (!total) return element("div", "muted", "No device has reported energy.");
  const swatch = (use, grow) => {
    const made = element("i");
    Object.assign(made.style, { color: `var(--${USE_COLOURS[use]})`, flexGrow: grow });
    return made;
  };
  const tiles = spent.map(([use, value]) =>
    element(
      "div",
      "use",
      element("div", "label", swatch(use, 0), capitalised(use)),
      element("div", "share", value < 0.005 * total ? "<1%" : percent(value / total), small(joules(value))),
      element("div", "muted", useDetail(use, devices)),
    ),
  );
  return [element("div", "stack", spent.map(([use, value]) => swatch(use, (100 * value) / total))), element("div", "uses", tiles)];
}

function changeRow({ kind, what, caveat, saving, energy }) {
  const remark = caveat ? `${capitalised(caveat)}.` : REMARKS[kind];
  return element(
    "div",
    "change",
    element("div", "gain", `−${percent(saving)}`, element("small", "", ENERGY_NAMES[energy])),
    element("div", "", element("strong", "", kind === "objective" ? 'The objective "total"' : capitalised(what)), element("div", "muted", remark)),
  );
}

function drawJoules(view) {
  const { summary, advice } = view;
  showSection("joules", summary.has_gaps ? "Only of the energy that was read" : summary.state === "running" ? "All devices together, so far" : "All devices together, over the whole run");
  patch(find("#joules .sources"), energyBadges(summary));
  patch(find("#uses"), usesPicture(view));
  const basis = `${count(advice.tried, "change")} planned one by one, for the same total work`;
  patch(find("#advice p"), advice.tried ? joined(basis, summary.policies_used.length > 1 && `against ${summary.policy}`) : "");
  patch(find("#changes"), advice.changes.length ? advice.changes.map(changeRow) : element("div", "change none", `${capitalised(advice.reason)}.`));
}
