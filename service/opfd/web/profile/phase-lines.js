// Draws the voltage profile of an unbalanced grid, with a line for each phase.

import { significant } from "../common/format.js";
import { PHASE_STYLES, SYMBOLS, segment } from "../drawing/canvas.js";
import { isVoltage } from "../model/grid.js";
import { nodeAt, supplyOf } from "../model/phases.js";

const styleOf = ({ phase }) => PHASE_STYLES[phase] ?? PHASE_STYLES.other;

/** Returns a point {bus, node, phase, before} for each node that `nodesOf` gives. `before` is the one that feeds it. */
export function phasePoints(buses, nodesOf) {
  const shown = new Set(buses);
  return buses.flatMap((bus) =>
    nodesOf(bus).map((node) => {
      const before = shown.has(bus.parent) && feeding(bus, node);
      const isShown = before && nodesOf(bus.parent).includes(before);
      return { bus, node, phase: supplyOf(bus, node), before: isShown && { bus: bus.parent, node: before } };
    }),
  );
}

/** Draws the `phasePoints` of these buses. `spot` gives the position of a bus's node. */
export function drawPhases(pen, buses, points, spot, { limits }) {
  const radius = buses.length > 1000 ? 1.2 : buses.length > 150 ? 2 : 3.5;
  const [at, shown] = [({ bus, node }) => spot(bus, node), new Set(points.map(({ node }) => node))];
  for (const point of points.filter(({ before }) => before)) {
    pen.globalAlpha = point.bus.fedFrom && radius < 2 ? 0.35 : 1; // service drops would hide their feeder
    segment(pen, at(point.before), at(point), styleOf(point).colour, Math.max(0.7, radius / 2.5));
  }
  pen.globalAlpha = 1;
  for (const point of points) styleOf(point).draw(pen, at(point), radius);
  for (const limit of limits.filter(isVoltage).reverse()) {
    const bus = limit.element?.bus ?? limit.element;
    const node = bus?.phased && nodeAt(bus, limit);
    if (shown.has(node)) SYMBOLS[limit.state](pen, spot(bus, node), radius);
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
