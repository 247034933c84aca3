// Shows a schedule as charts, with the figures of the period under the pointer, and offers its tables as CSV.

import { button, el, facts, fill, named, panel } from "../common/dom.js";
import { count, percent, power, quantity, significant, voltageSpan } from "../common/format.js";
import { chartBox } from "../drawing/axes.js";
import { periodKeys } from "../drawing/pointer-and-keys.js";
import { causesAt, limitPhrase } from "../model/curtailment.js";
import { allowance } from "../model/envelopes.js";
import { startOf } from "../model/horizon.js";
import { downloadWithConditions } from "../tables/conditions.js";
import { batteriesTable } from "./batteries-table.js";
import { deviceChart, loadingChart, powerChart, priceChart, voltageChart } from "./charts.js";
import { limitsTable } from "./limits-table.js";
import { energyChart } from "./storage-chart.js";
import { drawSteps, markPeriod, periodAt, periodHeading, seriesKeys } from "./time-plot.js";

const CHARTS = {
  setpoints: [powerChart, energyChart, deviceChart, priceChart, voltageChart, loadingChart],
  envelopes: [powerChart, deviceChart, voltageChart, loadingChart],
};
const WHEN = ["period", "start", "start_s", "duration_s"];
// The order is that of the service's CSV, where a new column comes last.
const OF_A_PERIOD = [
  "within_limits",
  "welfare",
  "price",
  "source_kw",
  "available_kw",
  "delivered_kw",
  "vm_min_pu",
  "vm_max_pu",
  "loading_percent",
  "unserved_kw",
];

export function schedulePanel(state) {
  const charts = el("div.charts", {
    tabindex: 0,
    role: "group",
    "aria-label": "← and → step through the periods",
    keydown: periodKeys((steps) => point(period + steps)),
  });
  const [readout, note] = [el("div.readout", { "aria-live": "polite" }), el("p.hint")];
  const tools = [
    button("Schedule as CSV", () => downloadSchedule(state)),
    button("Periods as CSV", () => downloadPeriods(state)),
  ];
  const [batteries, limits] = [batteriesTable(state), limitsTable(state)];
  const { node } = panel("day", "Schedule", tools, charts, readout, batteries.node, limits.node, note);
  const figures = new Map(CHARTS.setpoints.map((chartOf) => [chartOf, figure(chartOf, state, point)]));
  let [shown, period] = [[], 0];

  function point(at, device = state.device) {
    const { periods } = state.model.horizon;
    period = Math.max(0, Math.min(periods.length - 1, at ?? period));
    for (const one of shown) one.mark(periods[period]);
    fill(readout, periodFacts(state.model, period, device));
    batteries.render(period);
  }

  function render() {
    const { horizon, hasEnvelopes } = state.model;
    node.hidden = !horizon;
    if (node.hidden) return;
    const wanted = CHARTS[hasEnvelopes ? "envelopes" : "setpoints"].map((chartOf) => figures.get(chartOf));
    if (wanted.length !== shown.length) charts.replaceChildren(...wanted.map((one) => one.node));
    shown = wanted;
    charts.dataset.count = shown.length;
    for (const one of [...shown, limits]) one.render();
    const broken = horizon.periods.filter((one) => !one.within_limits).length;
    fill(
      note,
      broken > 0 && [el("span.key.broken"), ` A limit is violated in ${count(broken, "period")}. `],
      "Point at a period, or step with ← and →. ",
      el("b", {}, `The grid and the devices below are as in the first period, from ${startOf(horizon, 0)}.`),
    );
  }

  return { node, render };
}

/** Makes a chart with its heading and legend. `point` selects a period (null keeps it) and optionally a device. */
function figure(chartOf, state, point) {
  const [heading, legend, missing] = [el("h4"), el("ul.legend"), el("p.missing")];
  const box = chartBox(render);
  const node = el("figure", { "data-chart": chartOf.name.replace("Chart", "") }, heading, missing, box, legend);
  let frame = null;

  function pointed(event) {
    const [x, y] = d3.pointer(event, box);
    return [periodAt(state.model.horizon, frame, x), frame.batteryAt?.(y)];
  }

  box.addEventListener("pointermove", (event) => point(...pointed(event)));
  box.addEventListener("click", (event) => {
    const [period, battery] = pointed(event);
    if (battery) state.choose(battery);
    point(period);
  });

  function render() {
    if (!state.model.horizon) return;
    const chart = chartOf(state.model, state.device);
    fill(heading, chart.heading ?? chart.title);
    fill(missing, chart.missing);
    missing.hidden = !chart.missing;
    box.hidden = legend.hidden = Boolean(chart.missing);
    frame = null;
    if (!chart.missing) {
      fill(legend, chart.keys ?? seriesKeys(chart.series));
      frame = chart.draw?.(box) ?? drawSteps(box, state.model.horizon, chart);
    }
    point(null);
  }

  return { node, render, mark: (period) => frame && markPeriod(frame, period) };
}

function periodFacts({ horizon, hasEnvelopes, ranked }, index, device) {
  const tight = (wanted) => inWords(ranked.filter(({ state, periods }) => state === wanted && periods.includes(index)));
  const period = horizon.periods[index];
  return [
    periodHeading(horizon, index),
    facts([
      ["Disconnected load", period.unserved_kw > 0 && quantity(period.unserved_kw, "kW")],
      ["Available", quantity(period.available_kw, "kW")],
      ["Delivered", !hasEnvelopes && quantity(period.delivered_kw, "kW")],
      ["From upstream", !hasEnvelopes && quantity(period.source_kw, "kW")],
      ["Price", !hasEnvelopes && period.price != null && significant(period.price)],
      ["Voltage", period.vm_max_pu != null && voltageSpan(period.vm_min_pu, period.vm_max_pu)],
      ["Loading", percent(period.loading_percent)],
      ["Violated", tight("violated")],
      ["Binding", tight("binding")],
      device ? [named(device), deviceFact(device, index)] : [],
      [hasEnvelopes ? "Narrowed by" : "Curtailed by", device && inWords(causesAt(device, index))],
    ]),
  ];
}

/** Names the first two of some limits, and counts the others. Returns null if there are none. */
function inWords(limits) {
  const phrases = limits.slice(0, 2).map((limit, at) => [at > 0 && ", ", limitPhrase(limit)]);
  return limits.length ? [phrases, limits.length > 2 && ` and ${count(limits.length - 2, "other")}`] : null;
}

function deviceFact({ schedule, capacity_kwh }, index) {
  const { p_kw, q_kvar, energy_kwh, export_kw, import_kw } = schedule;
  if (export_kw) return `may ${allowance({ export_kw: export_kw[index], import_kw: import_kw[index] })}`;
  const capacity = capacity_kwh ? ` of ${quantity(capacity_kwh, "kWh")}` : "";
  const held = energy_kwh ? `, then holds ${quantity(energy_kwh[index], "kWh", 3)}${capacity}` : "";
  return power(p_kw[index], q_kvar[index]) + held;
}

function whenOf({ periods, dateAt }) {
  const start = (hours) => dateAt?.(hours).toISOString().replace(".000", "");
  return periods.map(({ period, from, start_s, duration_s }) => [period, start(from), start_s, duration_s]);
}

function downloadSchedule(state) {
  const { result, horizon, hasEnvelopes } = state.model;
  const series = ["p_kw", "q_kvar", "curtailed_kw", ...(hasEnvelopes ? ["export_kw", "import_kw"] : ["energy_kwh"])];
  const whens = whenOf(horizon);
  const rows = result.schedule.flatMap((device) =>
    whens.map((when, index) => [device.id, ...when, ...series.map((field) => device[field]?.[index])]),
  );
  downloadWithConditions(state, "schedule", ["id", ...WHEN, ...series], rows);
}

function downloadPeriods(state) {
  const { result, horizon } = state.model;
  const cellsOf = (period) => OF_A_PERIOD.map((field) => period[field]);
  const rows = whenOf(horizon).map((when, index) => [...when, ...cellsOf(result.periods[index])]);
  downloadWithConditions(state, "periods", [...WHEN, ...OF_A_PERIOD], rows);
}
