// Hands the charts of a view to Plotly. A report carries its view; the live page asks for the newest.
"use strict";

const POLL_MS = 400;
const CONFIG = { responsive: true, displayModeBar: false };
const STATES = {
  alive: ["#009E73", "circle"],
  late: ["#E69F00", "diamond"],
  gone: ["#D55E00", "x"],
  missing: ["#999999", "circle-open"],
  simulated: ["#0072B2", "circle"],
};
const byId = (id) => document.getElementById(id);
const chosen = byId("chosen");
const shown = new Map();
let view = null;

// Plotly reads tags and entities in its labels.
const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function changed(key, content) {
  const text = JSON.stringify(content);
  return shown.get(key) !== text && shown.set(key, text);
}

function layout(xaxis, yaxis) {
  return {
    margin: { l: 8, r: 8, t: 8, b: 8 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2530" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    uirevision: "keep", // A zoom survives the next update.
    xaxis,
    yaxis,
  };
}

function lineTraces(line) {
  const name = plain(line.label || "theory");
  const both = { name, legendgroup: name, hovertemplate: "%{x}: %{y:.2f}" };
  const stroke = { color: line.colour, width: line.width * 1.2, dash: line.dashed ? "5px,4px" : "solid" };
  const marker = { symbol: line.marker, color: line.colour, size: 9, line: { width: 0.6, color: "white" } };
  const [x, y] = [line.x, line.y].map((values) => line.marked.map((i) => values[i]));
  return [
    line.width && { ...both, mode: "lines", x: line.x, y: line.y, line: stroke, showlegend: line.label !== "" },
    line.marker && { ...both, mode: "markers", x, y, marker, showlegend: !line.width, zorder: 1 },
  ].filter(Boolean);
}

function imageTrace(image) {
  return {
    type: "heatmap",
    x: image.x_edges,
    y: image.y_edges,
    z: image.values,
    zmin: image.limits[0],
    zmax: image.limits[1],
    colorscale: "Viridis",
    colorbar: { thickness: 10, title: { text: image.label, side: "right" } },
    hovertemplate: "%{x:.3f} MHz: %{z} dB<extra></extra>",
  };
}

function card(parent, name) {
  if (!byId(`card-${name}`)) {
    const section = Object.assign(document.createElement("section"), { id: `card-${name}`, className: "card" });
    section.appendChild(document.createElement("h2")).appendChild(document.createElement("span"));
    section.appendChild(Object.assign(document.createElement("div"), { id: name, className: "plot" }));
    parent.appendChild(section);
  }
  return byId(`card-${name}`);
}

function drawChart(chart) {
  if (!changed(chart.name, chart)) return;
  byId(`card-${chart.name}`).querySelector("span").textContent = chart.title;
  const axis = (text) => ({ title: { text, standoff: 6 }, automargin: true, zeroline: false, gridcolor: "#e9edf2" });
  const xs = chart.lines.flatMap((line) => [line.x[0], line.x.at(-1)]).filter(Number.isFinite);
  const span = xs.length && [Math.min(...xs), Math.max(...xs)].map(chart.log_x ? Math.log10 : Number);
  const x = { ...axis(chart.x_label), type: chart.log_x ? "log" : "linear", range: span && span[0] < span[1] ? span : undefined };
  const y = { ...axis(chart.y_label), range: chart.y_limits ?? undefined };
  if (chart.y_ticks.length) {
    y.tickvals = chart.y_ticks.map(([at]) => at);
    y.ticktext = chart.y_ticks.map(([, label]) => label.replace("\n", "<br>"));
  }
  Plotly.react(chart.name, chart.image ? [imageTrace(chart.image)] : chart.lines.flatMap(lineTraces), layout(x, y), CONFIG);
}

function drawGraph({ places, edges, nodes }) {
  const along = (axis) => edges.flatMap(([one, other]) => [places[one][axis], places[other][axis], null]);
  const traces = [{ x: along(0), y: along(1), mode: "lines", line: { color: "#c9d1db", width: 1 }, hoverinfo: "skip", showlegend: false }];
  for (const [state, [color, symbol]] of Object.entries(STATES)) {
    const members = nodes.map((_, i) => i).filter((i) => (nodes[i].state ?? "simulated") === state);
    if (!members.length) continue;
    const detail = (node) => (node.state ? `<br>${node.rounds_per_second} rounds/s<br>sent ${node.sent ?? 0}, received ${node.received ?? 0}` : "");
    traces.push({
      name: `${state} (${members.length})`,
      x: members.map((i) => places[i][0]),
      y: members.map((i) => places[i][1]),
      text: members.map((i) => plain(nodes[i].name.slice(0, 24))),
      hovertext: members.map((i) => plain(nodes[i].name) + detail(nodes[i])),
      hoverinfo: "text",
      mode: nodes.length <= 30 ? "markers+text" : "markers",
      textposition: members.map((i) => (places[i][1] >= 0 ? "top center" : "bottom center")),
      cliponaxis: false,
      showlegend: true,
      marker: { color, symbol, size: nodes.length <= 30 || state !== "alive" ? 14 : 5 },
    });
  }
  Plotly.react("graph", traces, layout({ visible: false, range: [-1.3, 1.3] }, { visible: false, range: [-1.25, 1.25] }), CONFIG);
}

function show() {
  document.title = view.title;
  for (const [id, html] of Object.entries(view.sections)) {
    if (!changed(id, html)) continue;
    const scrolled = [...byId(id).querySelectorAll(".scroll")].map((box) => [box.scrollLeft, box.scrollTop]);
    byId(id).innerHTML = html; // The server's template has escaped it.
    byId(id).querySelectorAll(".scroll").forEach((box, i) => scrolled[i] && box.scrollTo(...scrolled[i]));
  }
  if (changed("names", view.names)) {
    const before = Math.max(0, chosen.selectedIndex);
    chosen.replaceChildren(...view.names.map((name, i) => new Option(name, i, false, i === before)));
  }
  const own = view.own[chosen.value] ?? [];
  // All cards are placed before any is drawn, since each one's width depends on the others.
  view.charts.forEach((chart) => card(byId("charts"), chart.name));
  view.detail_charts.forEach((chart) => card(byId("detail-charts"), chart.name));
  own.forEach((chart) => card(byId("node-charts"), chart.name));
  byId("network").hidden = !view.graph;
  if (own.length && chosen.hidden) byId("card-own").querySelector("h2").appendChild(chosen).hidden = false;
  [...view.charts, ...own, ...view.detail_charts].forEach(drawChart);
  if (view.graph && changed("graph", view.graph)) drawGraph(view.graph);
  document.body.dataset.status = view.status;
}

async function poll() {
  const started = performance.now();
  try {
    const response = await fetch(`view?node=${chosen.value || 0}`, { cache: "no-store", signal: AbortSignal.timeout(10000) });
    view = await response.json();
  } catch {
    byId("connection").hidden = false;
    setTimeout(poll, 1000);
    return;
  }
  byId("connection").hidden = true;
  show();
  // The last view holds every node's charts, so the page needs the server no more.
  if (["waiting", "running"].includes(view.status)) setTimeout(poll, Math.max(100, POLL_MS - (performance.now() - started)));
}

chosen.addEventListener("change", show);
if (byId("view")) {
  view = JSON.parse(byId("view").textContent);
  show();
} else {
  poll();
}
