// Lists the steps that opfd has chosen for capacitor and reactor banks.

import { el, fill, name } from "../common/dom.js";
import { count, fixed } from "../common/format.js";
import { headings, tablePanel } from "./table.js";

export function banksPanel(state) {
  const { node, note, showRows } = tablePanel("banks", "Banks", 6, render);

  function row({ id, step, steps }) {
    const numbers = [step, steps].map((value) => el("td.number", {}, fixed(value, 0)));
    return el("tr", {}, el("th", { scope: "row", title: id }, name(id)), numbers);
  }

  function render() {
    const banks = state.model.result?.shunts ?? [];
    node.hidden = !banks.length;
    if (node.hidden) return;
    showRows([...headings(["Shunt"]), ...headings(["Steps in", "Of"], "th.number")], banks, row);
    fill(note, `${count(banks.length, "bank")}. The whole result is for these steps.`);
  }

  return { node, render };
}

/** Returns a sentence for the verdict if the result holds only at the steps that opfd has chosen for banks. */
export function bankSteps({ result }) {
  const banks = result?.shunts ?? [];
  if (banks.length !== 1) return banks.length > 0 && ` The steps of ${count(banks.length, "bank")} are set.`;
  const [{ id, step, steps }] = banks;
  return [" The bank ", name(id), ` is at step ${step} of ${steps}.`];
}
