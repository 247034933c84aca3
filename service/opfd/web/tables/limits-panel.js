// The grid's limits that are violated, or else those that cost welfare.

import { button, el, fill, name, panel } from "../common/dom.js";
import { NOTHING, answerOf, capital, kindOf, limitName, quantity, significant } from "../common/format.js";
import { symbol } from "../drawing/legend.js";
import { whyNoFlow, whyNoRecord } from "../model/grid.js";
import { startOf } from "../model/horizon.js";
import { phasesAt } from "../model/phases.js";
import { pager } from "./pager.js";

const NOTES = {
  setpoints: { violated: "The worst comes first.", binding: "Gain: welfare won if the limit were 1% wider." },
  envelopes: {
    violated: "Each at its own worst mix of powers. The worst comes first.",
    binding: "Each is reached at its own worst mix of powers. Gain: what the fair shares win if it were 1% wider.",
  },
};

const OVER_PERIODS = {
  violated: " Each is listed in its worst period, with how many more it is violated in.",
  binding: " That is the mean over the horizon. Each is listed in its dearest period, with how many more it binds in.",
};

export function limitsPanel(state) {
  const [table, note] = [el("table"), el("p.hint")];
  const pages = pager(5, render);
  const { node, explain } = panel(
    "limits",
    "Where the grid is tight",
    [],
    el("div.scroll", {}, table),
    el("footer", {}, note, pages.node),
  );

  function row(limit, byPhase) {
    const violated = limit.state === "violated";
    return el(
      "tr",
      { "aria-current": isChosen(state, limit.element) },
      el("td", {}, el("span.marked", {}, symbol(limit.state), capital(limitName(limit.limit)))),
      elementCell(state, limit, limit.limit),
      byPhase && el("td", {}, limit.phase ? phasesAt(limit.element, limit.phase) : NOTHING),
      state.model.horizon && periodCell(state.model.horizon, limit),
      el("td.number", {}, quantity(limit.bound, limit.unit)),
      el("td.number", {}, violated ? quantity(limit.value, limit.unit, 5) : significant(limit.welfare_per_percent)),
    );
  }

  function render() {
    const { ranked, result, horizon } = state.model;
    const violated = !result?.within_limits;
    const limits = ranked.filter((limit) => limit.state === ranked[0].state);
    if (explain(!limits.length && whyNone(state.model))) return;
    const byPhase = limits.some((limit) => limit.phase);
    const heading = (spec) => (text) => text && el(spec, { scope: "col" }, text);
    const head = el(
      "tr",
      {},
      [violated ? "Violated" : "Binding", "Where", byPhase && "Phase", horizon && "From"].map(heading("th")),
      ["Limit", violated ? "Reached" : "Gain"].map(heading("th.number")),
    );
    const body = pages.slice(limits).map((limit) => row(limit, byPhase));
    fill(table, el("thead", {}, head), el("tbody", {}, body));
    fill(note, NOTES[answerOf(result)][limits[0].state], horizon && OVER_PERIODS[limits[0].state]);
  }

  return { node, render };
}

function periodCell(horizon, { period, times }) {
  const more = times > 1 && el("small", {}, ` +${times - 1}`);
  return el("td", { "data-column": "period", title: `Period ${period}` }, startOf(horizon, period), more);
}

/** The element of a result's row, as a link that chooses it. `aspect` tells that element's rows apart. */
export function elementCell(state, { table, id, element }, aspect) {
  const link = button(name(id), () => state.choose(element), {
    class: "link",
    "data-key": `${table}/${id}/${aspect}`,
    title: id,
  });
  return el("td", {}, el("span.marked", {}, capital(kindOf(table, id)), link));
}

/** As `aria-current` takes it. */
export function isChosen({ chosen }, element) {
  return Boolean(chosen) && (element?.bus ?? element) === chosen && "true";
}

function whyNone(model) {
  if (!model.result?.within_limits) return whyNoRecord(model);
  if (model.result.status !== "optimal") return "No limit is violated. What a limit costs is known only at an optimum.";
  return model.result.binding
    ? `No limit of the grid is violated or ${model.hasEnvelopes ? "narrows the envelopes" : "costs welfare"}.`
    : `No limit is violated. ${whyNoFlow(model)}`;
}
