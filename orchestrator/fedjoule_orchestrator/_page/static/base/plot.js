// One look for every chart, in the colours of the style sheet.

const PLOT_CONFIG = { displayModeBar: false, showTips: false, doubleClick: "reset" };
const LONGEST_TICK = 18;
const CHART_HEIGHT = 230;

const isNarrow = () => innerWidth <= 760;

// The style sheet's colours depend on the scheme, so let the browser work them out.
function colour(name) {
  const probe = document.body.appendChild(element("i"));
  probe.style.color = `var(--${name})`;
  const resolved = getComputedStyle(probe).color;
  probe.remove();
  return resolved;
}

const faded = (rgb, opacity) => rgb.replace("rgb", "rgba").replace(")", `, ${opacity})`);
const scaled = (values, unit) => values.map((value) => (isKnown(value) ? value / unit.size : null));

// plotly.js reads its labels as markup.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
// No bold: plotly.js would set a style attribute, which the security policy refuses.
const tip = (...lines) => lines.filter(Boolean).map(plain).join("<br>");

// Ids often differ only at their ends.
function shortened(text, most) {
  const letters = [...text];
  if (letters.length <= most) return text;
  const kept = Math.floor((most - 1) / 2);
  return `${letters.slice(0, kept).join("")}…${letters.slice(-kept).join("")}`;
}

function axis(title, more = {}) {
  return {
    type: "linear",
    title: { text: title, standoff: 8 },
    gridcolor: colour("line"),
    zerolinecolor: colour("line"),
    automargin: true,
    fixedrange: true,
    exponentformat: "none",
    ticklabelstandoff: 5,
    ...more,
  };
}

// Rows go by number, so that an id such as "1" or "2024-01" is not taken for a number or a date.
function deviceAxis(ids, places = ids.map((_, row) => row)) {
  return axis("", {
    range: [places.at(-1) + 0.6, -0.6],
    tickvals: places,
    ticktext: ids.map((id) => plain(shortened(id, isNarrow() ? 12 : LONGEST_TICK))),
    showgrid: false,
    zeroline: false,
  });
}

function curve(x, y, hovertext, color, more = {}) {
  const mode = x.length > 30 ? "lines" : "lines+markers";
  return { type: "scatter", mode, x, y, hovertext, line: { color, width: 2 }, marker: { size: 5, color }, ...more };
}

function upright(x, color) {
  return { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color, width: 1.5, dash: "dot" } };
}

function label(text, color, place) {
  return { text: plain(text), font: { color, size: 11 }, showarrow: false, ...place };
}

// Each entry is a name, a colour, and perhaps the class of its swatch.
function showLegend(section, entries) {
  const items = entries.map(([name, color, shape]) => {
    const swatch = element("i", shape);
    swatch.style.color = color;
    return element("span", "", swatch, name);
  });
  patch(section.querySelector(".legend"), items);
}

function plot(section, traces, layout, legend) {
  const chart = section.querySelector(".chart");
  const family = getComputedStyle(document.body).fontFamily;
  chart.hidden = false;
  showLegend(section, legend);
  const common = {
    width: chart.clientWidth,
    height: CHART_HEIGHT,
    margin: { l: 8, r: 12, t: 10, b: 8 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family, size: 11, color: colour("muted") },
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("idle"), align: "left", font: { family, size: 12, color: colour("text") } },
    hovermode: "closest",
    dragmode: false,
    showlegend: false,
  };
  for (const trace of traces) trace.hoverinfo = trace.hovertext ? "text" : "skip";
  for (const name of ["xaxis", "yaxis"]) layout[name].title.font = { size: 11 };
  return Plotly.react(chart, traces, { ...common, ...layout }, PLOT_CONFIG);
}

function plotNothing(id, reason) {
  const section = showSection(id, reason);
  showLegend(section, []);
  section.querySelector(".chart").hidden = true;
}
