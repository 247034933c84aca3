// Lists the lines and switches to operate, in their order.

import { el, fill, named } from "../common/dom.js";
import { count } from "../common/format.js";
import { headings, tablePanel } from "./table.js";

const NOUNS = { lines: "Line", switches: "Switch" };

export function switchingPanel(state) {
  const { node, note, showRows } = tablePanel("switching", "Switching", 8, render);

  function row({ step, table, id, closed }) {
    const { byKey, description } = state.model;
    const names = description?.switch_names ?? {};
    const name = table === "lines" ? byKey.get(`lines/${id}`)?.name : Object.hasOwn(names, id) && names[id];
    const element = el("th", { scope: "row", title: id }, `${NOUNS[table]} `, named({ id, name }));
    return el("tr", {}, el("td", {}, String(step)), el("td", {}, closed ? "Close" : "Open"), element);
  }

  function render() {
    const operations = (state.model.result?.switching ?? []).map((one, at) => ({ ...one, step: at + 1 }));
    node.hidden = !operations.length;
    if (node.hidden) return;
    showRows(headings(["Step", "Action", "Element"]), operations, row);
    fill(note, "All figures are for the grid after these operations. The map shows its open points before them.");
  }

  return { node, render };
}

/** Returns a sentence for the verdict if the result holds only after lines or switches have been operated. */
export function switchingNeeded({ result }) {
  const operations = result?.switching ?? [];
  return operations.length > 0 && ` This holds only after ${count(operations.length, "switching operation")}.`;
}
