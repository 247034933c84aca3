// Where opfd has left the regulators' taps.

import { el, fill, panel } from "./dom.js";
import { NOTHING, count, fixed, signed } from "./format.js";
import { elementCell, isChosen } from "./limits.js";
import { pager } from "./pager.js";

const HEADINGS = ["Regulator", "Phase", "Steps", "Ratio"];

export function tapsPanel(state) {
  const [table, note] = [el("table"), el("p.hint")];
  const pages = pager(6, render);
  const { node } = panel("taps", "Taps", [], el("div.scroll", {}, table), el("footer", {}, note, pages.node));

  function row(tap) {
    return el(
      "tr",
      { "aria-current": isChosen(state, tap.element) },
      elementCell(state, tap, "tap"),
      el("td", {}, tap.element?.phases ?? NOTHING),
      el("td.number", {}, signed(tap.tap_pos)),
      el("td.number", {}, fixed(tap.ratio, 5)),
    );
  }

  function render() {
    const { taps } = state.model;
    node.hidden = !taps.length;
    if (node.hidden) return;
    const head = HEADINGS.map((text, column) => el(column > 1 ? "th.number" : "th", { scope: "col" }, text));
    fill(table, el("thead", {}, el("tr", {}, head)), el("tbody", {}, pages.slice(taps).map(row)));
    fill(note, `${count(taps.length, "tap")}, in steps from neutral. The whole result is for these positions.`);
  }

  return { node, render };
}
