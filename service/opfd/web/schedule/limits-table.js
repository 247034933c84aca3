// Lists the periods in which each limit of the grid binds or is violated, as a bar along the horizon and in words.

import { el, fill } from "../common/dom.js";
import { spansOf, timesOf } from "../model/horizon.js";
import { gauge } from "../tables/gauge.js";
import { elementCell, elementRow, headings, limitCell, pagedTable } from "../tables/table.js";

export function limitsTable(state) {
  const { parts, note, showRows } = pagedTable(5, render);
  const node = el("div.of-day", { id: "day-limits" }, el("h4", {}, "When the limits bind"), parts);

  function row(limit) {
    const { horizon } = state.model;
    const [times, whole] = [timesOf(horizon, limit.periods), [horizon.periods[0].from, horizon.periods.at(-1).to]];
    const [style, verb] = limit.state === "violated" ? ["beyond", "Violated"] : ["allowed", "Binds"];
    const spans = spansOf(horizon, limit.periods).map((span) => [style, ...span]);
    return elementRow(
      state,
      limit.element,
      limitCell(limit),
      elementCell(state, limit, `${limit.limit}/${limit.state}`),
      el("td", { "data-column": "bar" }, gauge(whole, times, spans)),
      el("td", { "data-column": "times" }, `${verb} ${times}`),
    );
  }

  function render() {
    const { ranked, horizon } = state.model;
    node.hidden = !ranked.length;
    if (node.hidden) return;
    showRows(headings(["Limit", "Where", "Over the horizon", "When"]), ranked, row);
    fill(note, `Each bar runs from ${horizon.timeAt(horizon.periods[0].from)} to the end of the horizon.`);
  }

  return { node, render };
}
