// Lists each storage device's figures in the period under the pointer, and its totals over the horizon.

import { el, fill } from "../common/dom.js";
import { NOTHING, percent, quantity } from "../common/format.js";
import { startOf, throughputOf } from "../model/horizon.js";
import { elementCell, headings, pagedTable } from "../tables/table.js";

const PAGE_SIZE = 6;
const COLUMNS = ["P", "Q", "Energy after", "Full", "Charged", "Discharged"];

export function batteriesTable(state) {
  const { parts, note, showRows, turnTo } = pagedTable(PAGE_SIZE, render);
  const heading = el("h4");
  const node = el("div.of-day", { id: "day-batteries" }, heading, parts);
  let [period, followed] = [0, null];

  function row(battery) {
    const { p_kw, q_kvar, energy_kwh } = battery.schedule;
    const cells = [
      quantity(p_kw[period], "kW", 3),
      quantity(q_kvar[period], "kvar", 3),
      quantity(energy_kwh[period], "kWh", 3),
      battery.capacity_kwh ? percent((100 * energy_kwh[period]) / battery.capacity_kwh) : NOTHING,
      ...throughputOf(state.model.horizon, battery).map((kwh) => quantity(kwh, "kWh", 3)),
    ];
    return el(
      "tr",
      { "aria-current": battery === state.device && "true" },
      elementCell(state, { ...battery, element: battery }, "battery"),
      cells.map((text) => el("td.number", {}, text)),
    );
  }

  function render(at = period) {
    const { batteries, horizon } = state.model;
    period = at;
    node.hidden = !batteries.length;
    if (node.hidden) return;
    if (state.device.key !== followed && batteries.includes(state.device)) turnTo(batteries.indexOf(state.device));
    followed = state.device.key;
    fill(heading, `Batteries in the period from ${startOf(horizon, period)}`);
    showRows([headings(["Battery"]), headings(COLUMNS, "th.number")], batteries, row);
    fill(note, "Discharging is positive. Charged and Discharged are the totals over the horizon.");
  }

  return { node, render };
}
