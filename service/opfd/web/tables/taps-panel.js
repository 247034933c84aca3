// Lists the tap positions that opfd has chosen, each within its range.

import { el, fill, name } from "../common/dom.js";
import { NOTHING, count, fixed, signed } from "../common/format.js";
import { gauge } from "./gauge.js";
import { elementCell, elementRow, tablePanel } from "./table.js";

const hasMoved = ({ posted, tap_pos }) => posted != null && Math.abs(posted - tap_pos) > 1e-6;

/** Describes a tap's position, with its range and its posted position if those are known. */
export function tapPosition(tap) {
  const range = tap.tap_min == null ? "" : ` of ${signed(tap.tap_min)} to ${signed(tap.tap_max)}`;
  return signed(tap.tap_pos) + range + (hasMoved(tap) ? `, posted at ${signed(tap.posted)}` : "");
}

function rangeBar(tap) {
  const { tap_min, tap_max, tap_pos, posted } = tap;
  if (tap_min == null) return NOTHING;
  const bar = gauge([tap_min, tap_max], tapPosition(tap), [
    hasMoved(tap) && ["allowed", ...d3.extent([posted, tap_pos])],
    tap_min < 0 && tap_max > 0 && ["origin", 0],
    posted != null && ["posted", posted],
    ["position", tap_pos],
  ]);
  return el("span.range", {}, el("span", {}, signed(tap_min)), bar, el("span", {}, signed(tap_max)));
}

export function tapsPanel(state) {
  const { node, note, showRows } = tablePanel("taps", "Taps", 6, render);

  function render() {
    const { taps, byPhase } = state.model;
    node.hidden = !taps.length;
    if (node.hidden) return;
    const arePosted = taps.some((tap) => tap.posted != null);
    const columns = [
      byPhase && ["Phase", "", (tap) => tap.element?.phases ?? NOTHING],
      arePosted && ["Posted", ".number", ({ posted }) => (posted == null ? NOTHING : signed(posted))],
      ["Position", ".number", (tap) => signed(tap.tap_pos)],
      taps.some((tap) => tap.tap_min != null) && ["Range", "", rangeBar],
      ["Ratio", ".number", (tap) => fixed(tap.ratio, 5)],
    ].filter(Boolean);
    const cell = (tag, [label, style], content, more) =>
      el(tag + style, { "data-column": label.toLowerCase(), ...more }, content);
    const head = [["Tap of", ""], ...columns].map((column) => cell("th", column, column[0], { scope: "col" }));
    const cells = (tap) => columns.map((column) => cell("td", column, column[2](tap)));
    showRows(head, taps, (tap) => elementRow(state, tap.element, elementCell(state, tap, "tap"), cells(tap)));
    fill(
      note,
      `${count(taps.length, "tap")}, in steps from neutral. The whole result is for these positions.`,
      arePosted && " A ring marks the posted position.",
    );
  }

  return { node, render };
}

/** Returns a sentence for the verdict if the result holds only after taps have moved. */
export function tapMoves({ taps }) {
  const moved = taps.filter(hasMoved);
  if (moved.length !== 1) return moved.length > 0 && ` That is with ${count(moved.length, "tap")} moved.`;
  const [{ id, posted, tap_pos }] = moved;
  return [" That is with the tap of ", name(id), ` moved from ${signed(posted)} to ${signed(tap_pos)}.`];
}
