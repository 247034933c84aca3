// Lists the lines and switches to operate, in their order.

import { el, fill, name } from "../common/dom.js";
import { count } from "../common/format.js";
import { elementLink, elementRow, headings, tablePanel } from "./table.js";

const NOUNS = { lines: "Line", switches: "Switch" };

export function switchingPanel(state) {
  const { node, note, showRows } = tablePanel("switching", "Switching", 8, render);

  function row({ step, table, id, closed }) {
    const element = state.model.byKey.get(`${table}/${id}`);
    const label = element?.from ? elementLink(state, element) : name(id);
    const cells = [el("td", {}, String(step)), el("td", {}, closed ? "Close" : "Open")];
    return elementRow(state, element, cells, el("th", { scope: "row", title: id }, `${NOUNS[table]} `, label));
  }

  function render() {
    const operations = (state.model.result?.switching ?? []).map((one, at) => ({ ...one, step: at + 1 }));
    node.hidden = !operations.length;
    if (node.hidden) return;
    showRows(headings(["Step", "Action", "Element"]), operations, row);
    fill(note, "All figures and drawings are for the grid after these operations. The map marks each with its step.");
  }

  return { node, render };
}

/** Returns a sentence for the verdict if the result holds only after lines or switches have been operated. */
export function switchingNeeded({ result }) {
  const operations = result?.switching ?? [];
  return operations.length > 0 && ` This holds only after ${count(operations.length, "switching operation")}.`;
}
