// The grid's limits that are violated, or else those that cost welfare.

import { button, el, fill, name, panel } from "./dom.js";
import { NOTHING, answerOf, capital, kindOf, limitName, quantity, significant } from "./format.js";
import { symbol } from "./legend.js";
import { whyNoFlow, whyNoRecord } from "./model.js";
import { pager } from "./pager.js";
import { phasesAt } from "./phases.js";

const NOTES = {
  setpoints: { violated: "The worst comes first.", binding: "Gain: welfare won if the limit were 1% wider." },
  envelopes: {
    violated: "Each at its own worst mix of powers. The worst comes first.",
    binding: "Each is reached at its own worst mix of powers. Gain: what the fair shares win if it were 1% wider.",
  },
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
      el("td.number", {}, quantity(limit.bound, limit.unit)),
      el("td.number", {}, violated ? quantity(limit.value, limit.unit, 5) : significant(limit.welfare_per_percent)),
    );
  }

  function render() {
    const { limits, result } = state.model;
    if (explain(!limits.length && whyNone(state.model))) return;
    const violated = !result.within_limits;
    const byPhase = limits.some((limit) => limit.phase);
    const heading = (spec) => (text) => text && el(spec, { scope: "col" }, text);
    const head = el(
      "tr",
      {},
      [violated ? "Violated" : "Binding", "Where", byPhase && "Phase"].map(heading("th")),
      ["Limit", violated ? "Reached" : "Gain"].map(heading("th.number")),
    );
    const body = pages.slice(limits).map((limit) => row(limit, byPhase));
    fill(table, el("thead", {}, head), el("tbody", {}, body));
    fill(note, NOTES[answerOf(result)][violated ? "violated" : "binding"]);
  }

  return { node, render };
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
