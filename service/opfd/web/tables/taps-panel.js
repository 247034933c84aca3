// Lists the tap positions that opfd has chosen, each within its range.

import { el, fill, named } from "../common/dom.js";
import { NOTHING, count, fixed, signed } from "../common/format.js";
import { startOf } from "../model/horizon.js";
import { gauge } from "./gauge.js";
import { elementCell, elementRow, tablePanel } from "./table.js";

const hasMoved = ({ posted, tap_pos }) => posted != null && Math.abs(posted - tap_pos) > 1e-6;

/** Formats a position of a tap, given in steps from neutral, in the numbering of the tap's file. */
const numbered = ({ tap_neutral }, steps) => (tap_neutral ? d3.format(".2~f")(steps + tap_neutral) : signed(steps));

/** Returns the periods at whose start a scheduled tap moves. */
const laterMoves = ({ schedule = [] }) =>
  d3.range(1, schedule.length).filter((at) => schedule[at] !== schedule[at - 1]);

function movesInWords(horizon, tap) {
  const move = (at) => `to\u00a0${numbered(tap, tap.schedule[at])} at\u00a0${startOf(horizon, at)}`;
  return laterMoves(tap).map(move).join(", ") || "None";
}

/** Describes a tap's position, with its range and its posted position if those are known. */
export function tapPosition(tap) {
  const range = tap.tap_min == null ? "" : ` of ${numbered(tap, tap.tap_min)} to ${numbered(tap, tap.tap_max)}`;
  return numbered(tap, tap.tap_pos) + range + (hasMoved(tap) ? `, posted at ${numbered(tap, tap.posted)}` : "");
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
  return el("span.range", {}, el("span", {}, numbered(tap, tap_min)), bar, el("span", {}, numbered(tap, tap_max)));
}

export function tapsPanel(state) {
  const { node, note, showRows } = tablePanel("taps", "Taps", 6, render);

  function render() {
    const { taps, byPhase, horizon } = state.model;
    node.hidden = !taps.length;
    if (node.hidden) return;
    const arePosted = taps.some((tap) => tap.posted != null);
    const areScheduled = horizon && taps.some((tap) => tap.schedule);
    const areRenumbered = taps.some((tap) => tap.tap_neutral);
    const columns = [
      byPhase && ["Phase", "", (tap) => tap.element?.phases ?? NOTHING],
      arePosted && ["Posted", ".number", (tap) => (tap.posted == null ? NOTHING : numbered(tap, tap.posted))],
      ["Position", ".number", (tap) => numbered(tap, tap.tap_pos)],
      areRenumbered && ["Neutral", ".number", (tap) => numbered(tap, 0)],
      taps.some((tap) => tap.tap_min != null) && ["Range", "", rangeBar],
      ["Ratio", ".number", (tap) => fixed(tap.ratio, 5)],
      areScheduled && ["Later moves", ".moves", (tap) => movesInWords(horizon, tap)],
    ].filter(Boolean);
    const cell = (tag, [label, style], content, more) =>
      el(tag + style, { "data-column": label.toLowerCase(), ...more }, content);
    const head = [["Tap of", ""], ...columns].map((column) => cell("th", column, column[0], { scope: "col" }));
    const cells = (tap) => columns.map((column) => cell("td", column, column[2](tap)));
    showRows(head, taps, (tap) => elementRow(state, tap.element, elementCell(state, tap, "tap"), cells(tap)));
    fill(
      note,
      `${count(taps.length, "tap")}, ${areRenumbered ? "numbered as in the file" : "in steps from neutral"}. `,
      areScheduled ? "The position and the ratio are the first period's." : "The whole result is for these positions.",
      arePosted && " A ring marks the posted position.",
    );
  }

  return { node, render };
}

/** Returns a sentence for the verdict if the result holds only after taps have moved. */
export function tapMoves({ taps }) {
  const moved = taps.filter(hasMoved);
  const moves = d3.sum(taps, (tap) => laterMoves(tap).length);
  const later = moves > 0 && ` It needs ${count(moves, "tap move")} in later periods.`;
  if (moved.length !== 1) return [moved.length > 0 && ` That is with ${count(moved.length, "tap")} moved.`, later];
  const [tap] = moved;
  const move = ` moved from ${numbered(tap, tap.posted)} to ${numbered(tap, tap.tap_pos)}.`;
  return [" That is with the tap of ", named(tap.element ?? tap), move, later];
}
