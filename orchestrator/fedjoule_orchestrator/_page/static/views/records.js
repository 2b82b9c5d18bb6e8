// A run's events and settings.

const EVENT_TONES = { policy: "active", resumed: "quiet", stopped: "quiet", fallback: "bad" };

function drawEvents({ events }) {
  const items = events.map(({ round, kind, text }) =>
    element("li", "", badge(`round ${whole(round)}`, EVENT_TONES[kind] ?? "warn"), ` ${text}`),
  );
  const none = element("li", "muted", "No warning, and no change of policy.");
  patch(showSection("events").querySelector("ol"), items.length ? items : none);
}

function drawDetails({ summary }) {
  const pairs = (values, joint) => Object.entries(values).map((pair) => pair.join(joint)).join(", ");
  const facts = {
    Id: summary.run_id,
    App: [summary.app.name, summary.app.version].join(" ").trim(),
    Policy: policiesText(summary),
    Fingerprint: summary.app.fingerprint,
    Seed: String(summary.seed),
    "Run config": pairs(summary.run_config, " = "),
    Versions: pairs(summary.versions, " "),
    "Last entry": localTime(summary.updated_at),
  };
  const terms = Object.entries(facts).flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value || MISSING)]);
  patch(showSection("details").querySelector("dl"), terms);
}
