// The live network's page. It asks often for the present, and for its window only when that can have changed.
"use strict";

const NOW_MS = 1500;
const SHORTEST_WINDOW_S = 2;
const chosen = byId("chosen");
let wanted = { last: 3600 };
let present = null;
let shownWindow = null;
let asked = { stored: -1, at: 0, serial: 0, isOpen: false };

function drawNow() {
  byId("card-now").hidden = !present.names.length;
  if (!present.chart) return;
  const hold = shownWindow?.hold?.sensor === present.sensor ? [shownWindow.hold.line] : [];
  drawChart({ ...present.chart, lines: [...hold, ...present.chart.lines] });
}

async function loadWindow() {
  const serial = asked.serial + 1;
  asked = { stored: present?.stored ?? -1, at: performance.now(), serial, isOpen: true };
  const view = await fetchView(`window?${new URLSearchParams({ ...wanted, sensor: present?.sensor ?? "" })}`, 60000);
  if (serial !== asked.serial) return; // Another has been asked for meanwhile.
  asked.isOpen = false;
  document.body.classList.remove("busy");
  if (!view) return void (asked.stored = -1);
  shownWindow = view;
  showSections(view.sections);
  const names = view.charts.map((chart) => `card-${chart.name}`);
  for (const old of byId("window-charts").children) old.hidden = !names.includes(old.id);
  view.charts.forEach((chart) => card(byId("window-charts"), chart.name));
  for (const chart of view.charts) {
    const isNew = !byId(chart.name).on;
    await drawChart(chart, JSON.stringify(wanted));
    if (isNew) byId(chart.name).on("plotly_relayout", dragged);
  }
  if (present) drawNow();
  document.body.dataset.window = `${view.from} ${view.to}`;
}

function choose(window) {
  wanted = window;
  for (const button of byId("windows").querySelectorAll("[data-last]")) {
    button.setAttribute("aria-pressed", Number(button.dataset.last) === wanted.last);
  }
  document.body.classList.add("busy");
  loadWindow();
}

function dragged(change) {
  if ("yaxis.range[0]" in change) choose({ from: change["yaxis.range[0]"], to: change["yaxis.range[1]"] });
}

function pressed({ target: { dataset } }) {
  if (dataset.last) return choose({ last: Number(dataset.last) });
  if (!shownWindow || !(dataset.move || dataset.zoom)) return;
  const span = Math.max(shownWindow.to - shownWindow.from, SHORTEST_WINDOW_S);
  const zoomed = Math.max(span * (dataset.zoom ?? 1), SHORTEST_WINDOW_S);
  if (dataset.zoom && "last" in wanted) return choose({ last: zoomed });
  const centre = (shownWindow.from + shownWindow.to) / 2 + span * (dataset.move ?? 0);
  choose(dataset.move > 0 && shownWindow.is_newest ? { last: span } : { from: centre - zoomed / 2, to: centre + zoomed / 2 });
}

async function loadNow() {
  const view = await fetchView(`now?${new URLSearchParams({ sensor: chosen.value })}`);
  if (!view) return;
  const isOther = view.sensor !== present?.sensor;
  present = view;
  showSections(view.sections);
  if (changed("names", view.names)) {
    chosen.replaceChildren(...view.names.map((name) => new Option(name, name, false, name === view.sensor)));
  }
  drawNow();
  const isDue = !shownWindow || performance.now() - asked.at > 1000 * shownWindow.refresh_s;
  if (isOther || (isDue && !asked.isOpen && view.stored !== asked.stored)) loadWindow();
}

async function poll() {
  if (!document.hidden) await loadNow();
  setTimeout(poll, NOW_MS);
}

chosen.addEventListener("change", loadNow);
byId("windows").addEventListener("click", pressed);
byId("windows").querySelector(`[data-last="${wanted.last}"]`).setAttribute("aria-pressed", true);
poll();
