// Draws the uncertainty of an estimate as a band around the voltage profile.

import { BLUE, PHASE_STYLES } from "../drawing/canvas.js";

export const DEVIATIONS = 2; // the band reaches this many standard deviations to either side
const OPACITY = 0.2;
const BAR_PX = 3; // half the width of the band at a bus, so that it also shows where no branch leads

/** Returns the lowest and the highest voltage of the band at a bus or a node. */
export const spreadOf = ({ vm_pu, vm_std_pu }) => [-1, 1].map((side) => vm_pu + side * DEVIATIONS * (vm_std_pu ?? 0));

/**
 * Draws the band. Each point is {bus, node, phase, before}, where `before` is the {bus, node} that feeds it, if that is
 * drawn. `across` gives the position of a bus, and `y` that of a voltage.
 */
export function drawUncertainty(pen, points, across, y) {
  const edges = ({ bus, node }, shift = 0) => spreadOf(node).map((vm) => [across(bus) + shift, y(vm)]);
  function piece(left, right) {
    pen.moveTo(...left[0]);
    for (const corner of [right[0], right[1], left[1]]) pen.lineTo(...corner);
  }

  pen.globalAlpha = OPACITY;
  // One path for each colour, so that the band is no darker where feeders overlap.
  for (const [phase, own] of d3.group(points, (point) => point.phase)) {
    pen.beginPath();
    for (const point of own) {
      piece(edges(point, -BAR_PX), edges(point, BAR_PX));
      if (point.before) piece(edges(point.before), edges(point));
    }
    pen.fillStyle = PHASE_STYLES[phase]?.colour ?? BLUE;
    pen.fill();
  }
  pen.globalAlpha = 1;
}
