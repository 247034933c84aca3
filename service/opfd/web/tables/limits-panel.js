// Lists the limits of the grid that are violated or, if there are none, those that cost welfare.

import { el, fill } from "../common/dom.js";
import { NOTHING, answerOf, capital, isState, onBusBase, quantity, significant } from "../common/format.js";
import { whyNoFlow, whyNoRecord } from "../model/grid.js";
import { startOf, timesOf } from "../model/horizon.js";
import { phasesAt } from "../model/phases.js";
import { elementCell, elementRow, headings, limitCell, tablePanel } from "./table.js";

const NOTES = {
  outputs: { violated: "The worst comes first." },
  setpoints: { violated: "The worst comes first.", binding: "Gain is the rise in welfare if the limit were 1% wider." },
  envelopes: {
    violated: "Each is shown at its own worst mix of powers. The worst comes first.",
    binding:
      "Each is reached at its own worst mix of powers. Gain is the rise in the fairness objective if it were 1% wider.",
  },
};

const MARGIN = " The margin is how far the expected value stays inside the limit, because the state is uncertain.";

const OVER_PERIODS = {
  violated: " Each is listed in its worst period, and +N counts the other periods in which it is violated.",
  binding:
    " That is the mean over the horizon. Each is listed in its costliest period, and +N counts the other periods in " +
    "which it binds.",
};

export function limitsPanel(state) {
  const { node, explain, note, showRows } = tablePanel("limits", "Where the grid is tight", 5, render);

  function row(limit, byPhase, hasMargins) {
    const violated = limit.state === "violated";
    const base = onBusBase(limit);
    return elementRow(
      state,
      limit.element,
      limitCell(limit),
      elementCell(state, limit, limit.limit),
      byPhase && el("td", {}, limit.phase ? phasesAt(limit.element, limit.phase) : NOTHING),
      state.model.horizon && periodCell(state.model.horizon, limit),
      el("td.number", {}, quantity(limit.bound, limit.unit), base && el("small.base", {}, base)),
      hasMargins && el("td.number", {}, quantity(limit.margin, limit.unit, 2) ?? NOTHING),
      el("td.number", {}, violated ? quantity(limit.value, limit.unit, 5) : significant(limit.welfare_per_percent)),
    );
  }

  function render() {
    const { ranked, result, horizon } = state.model;
    const violated = !result?.within_limits;
    const limits = ranked.filter((limit) => limit.state === ranked[0].state);
    if (explain(!limits.length && whyNone(state.model))) return;
    const byPhase = limits.some((limit) => limit.phase);
    const hasMargins = limits.some((limit) => limit.margin != null);
    const head = [
      headings([violated ? "Violated" : "Binding", "Where", byPhase && "Phase", horizon && "From"]),
      headings(["Limit", hasMargins && "Margin", violated ? "Reached" : "Gain"], "th.number"),
    ];
    showRows(head, limits, (limit) => row(limit, byPhase, hasMargins));
    const [{ state: kind }] = limits;
    fill(note, NOTES[answerOf(result)][kind], horizon && OVER_PERIODS[kind], hasMargins && MARGIN);
  }

  return { node, render };
}

function periodCell(horizon, { period, periods }) {
  const more = periods.length > 1 && el("small", {}, ` +${periods.length - 1}`);
  const title = capital(timesOf(horizon, periods));
  return el("td", { "data-column": "period", title }, startOf(horizon, period), more);
}

function whyNone(model) {
  if (!model.result?.within_limits) return whyNoRecord(model);
  if (isState(model.result)) return "No limit is violated.";
  if (model.result.status !== "optimal") return "No limit is violated. What a limit costs is known only at an optimum.";
  return model.result.binding
    ? `No limit of the grid is violated or ${model.hasEnvelopes ? "narrows the envelopes" : "costs welfare"}.`
    : `No limit is violated. ${whyNoFlow(model)}`;
}
