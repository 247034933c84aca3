// Draws the voltage profile of an unbalanced grid, with a line for each phase.

import { significant } from "../common/format.js";
import { PHASE_STYLES, SYMBOLS, segment } from "../drawing/canvas.js";
import { isVoltage } from "../model/grid.js";
import { nodeAt, supplyOf } from "../model/phases.js";

const styleOf = (bus, node) => PHASE_STYLES[supplyOf(bus, node)] ?? PHASE_STYLES.other;

/** Draws the phases. `spot` gives the position of a bus's node, and `nodesOf` the nodes of a bus that are shown. */
export function drawPhases(pen, buses, nodesOf, spot, { limits }) {
  const radius = buses.length > 1000 ? 1.2 : buses.length > 150 ? 2 : 3.5;
  const shown = new Set(buses);
  for (const bus of buses.filter((bus) => shown.has(bus.parent))) {
    for (const node of nodesOf(bus)) {
      const before = feeding(bus, node);
      if (!before || !nodesOf(bus.parent).includes(before)) continue;
      pen.globalAlpha = bus.fedFrom && radius < 2 ? 0.35 : 1; // service drops would hide their feeder
      segment(pen, spot(bus.parent, before), spot(bus, node), styleOf(bus, node).colour, Math.max(0.7, radius / 2.5));
    }
  }
  pen.globalAlpha = 1;
  for (const bus of buses) for (const node of nodesOf(bus)) styleOf(bus, node).draw(pen, spot(bus, node), radius);
  for (const limit of limits.filter(isVoltage).reverse()) {
    const bus = limit.element?.bus ?? limit.element;
    const node = shown.has(bus) && nodeAt(bus, limit);
    if (node && nodesOf(bus).includes(node)) SYMBOLS[limit.state](pen, spot(bus, node), radius);
  }
}

function feeding(bus, { node }) {
  const number = bus.fedFrom === bus.parent.fedFrom ? node : bus.fedFrom;
  return bus.parent.phased.find((other) => other.node === number);
}

/** Returns a remark on where the drawn `band` applies, or null if it is simply the buses' own. */
export function bandRemarks(buses, band) {
  const holder = buses.find((bus) => String(bus.band) === String(band) && bus.customers.length);
  if (!holder || String([holder.v_min_pu, holder.v_max_pu]) === String(band)) return null;
  const [{ v_min_pu, v_max_pu, rated_kv, rated_pu }] = holder.customers;
  const where = holder.v_min_pu == null && holder.v_max_pu == null ? "only" : "as drawn";
  const own = `${significant(v_min_pu ?? 0, 4)} to ${significant(v_max_pu, 4)} pu`;
  const rating = Math.abs(rated_pu - 1) > 2e-4 ? `: ${own} of their rated ${significant(rated_kv, 4)} kV` : "";
  return `The band holds ${where} at loads and devices${rating}. `;
}
