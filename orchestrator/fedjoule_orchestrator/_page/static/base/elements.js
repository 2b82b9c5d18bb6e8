// Elements. Users' text enters the page only as text nodes.

const find = (selector) => document.querySelector(selector);
// A zero is a figure like any other.
const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...present(children));
  return made;
}

function withAttributes(made, attributes) {
  for (const [name, value] of Object.entries(attributes)) if (value) made.setAttribute(name, value);
  return made;
}

// Make `parent` hold `children`, and keep the nodes that it has where they can serve. So focus,
// a selection and a scroll outlast each poll. A node with a data-key serves only for that key.
function patch(parent, children) {
  const wanted = present([children]).map((child) => (child instanceof Node ? child : new Text(child)));
  const keys = new Set(wanted.map((node) => node.dataset?.key));
  for (const old of [...parent.children]) if (old.dataset.key && !keys.has(old.dataset.key)) old.remove();
  wanted.forEach((node, at) => {
    const old = parent.childNodes[at];
    if (old?.nodeName === node.nodeName && old.dataset?.key === node.dataset?.key) update(old, node);
    else parent.insertBefore(node, old ?? null);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, node) {
  if (old instanceof Text) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...node.getAttributeNames()])) {
    const value = node.getAttribute(name);
    if (value === old.getAttribute(name)) continue;
    // The security policy lets a style in only through the object model.
    if (name === "style") old.style.cssText = node.style.cssText;
    else if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  patch(old, [...node.childNodes]);
}

// A button that is truly disabled would drop the keyboard's focus.
const allow = (selector, isAllowed) => (find(selector).ariaDisabled = String(!isAllowed));

const badge = (text, tone) => element("span", `badge ${tone}`, text);
const small = (text) => element("small", "", ` ${text}`);
const runAddress = (run) => `#${new URLSearchParams({ run: run.run_id })}`;

function sourceBadge(source) {
  return badge(source, ["measured", "emulated", "modelled"].includes(source) ? source : "quiet");
}

function energyBadges(summary) {
  const sources = summary.energy_sources.map(sourceBadge);
  return summary.has_gaps ? [...sources, badge("has gaps", "warn")] : sources;
}

function meter(share, tone = "") {
  const fill = element("i");
  fill.style.width = percent(Math.min(Math.max(share || 0, 0), 1), 2);
  return element("div", `meter ${tone}`, fill);
}

// A column has a `heading` and a `cell` function of a row. It may have a `kind`, which is its
// class, and `attributes` for its heading.
function table(columns, rows, rowClass = () => "") {
  const headings = columns.map((column) => withAttributes(element("th", column.kind, column.heading), column.attributes ?? {}));
  const lines = rows.map((row) => element("tr", rowClass(row), columns.map((c) => element("td", c.kind, c.cell(row)))));
  return element("table", "", element("thead", "", element("tr", "", headings)), element("tbody", "", lines));
}

function showSection(id, caption = "") {
  const section = find(`#${id}`);
  section.hidden = false;
  const paragraph = section.querySelector("p");
  if (paragraph) patch(paragraph, caption);
  return section;
}
