// Draws the meters and the switching operations on the map.

import { FAINT, SYMBOLS, segment } from "../drawing/canvas.js";
import { meterStatus } from "../model/meters.js";
import { pointAlong, spotOf } from "./geometry.js";

const MOST_METERS = 150; // in sight; with more, as with a smart meter in every house, only the rejected ones are drawn
const METER_SYMBOLS = { used: "meter", unused: "idleMeter", rejected: "rejectedMeter" };
const AT_FAR_END = /_(to|lv)_/;

/** Draws a dashed line across the gap between each open line end and the bus that it is cut off from. */
export function drawGaps(pen, { at }, { points }) {
  for (const { index, beside } of points) if (beside) segment(pen, at[index], at[beside.index], FAINT, 1.25, [3, 4]);
}

/** Returns the place of an operation's symbol, which for a line that is opened at one end is that end. */
export function operationSpot(link, scene) {
  const open = [link.from, link.to].find((point) => point.beside);
  return spotOf(open ?? link, scene);
}

export function drawOperations(pen, scene, { operated }) {
  for (const link of operated) {
    const { closed, step } = link.operation;
    SYMBOLS[closed ? "closes" : "opens"](pen, operationSpot(link, scene), 5, step);
  }
}

/** Returns the place of an element's meter: above a bus, or near the metered end of a branch. */
function meterSpot(element, scene, radius) {
  if (element.ends) return pointAlong(element, scene, AT_FAR_END.test(element.readings[0].field) ? 0.75 : 0.25);
  const [x, y] = scene.at[element.index];
  return [x + radius + 5, y - radius - 5];
}

/** Draws the meters of these elements, which are those in sight. Returns each drawn one as {element, status, at}. */
export function drawMeters(pen, scene, metered, radius) {
  const meters = metered
    .filter((element) => metered.length <= MOST_METERS || meterStatus(element) === "rejected")
    .map((element) => ({ element, status: meterStatus(element), at: meterSpot(element, scene, radius) }));
  for (const { status, at } of meters.toReversed()) SYMBOLS[METER_SYMBOLS[status]](pen, at, radius);
  return meters;
}

/** Returns the [symbol, label] of each of these marks that the grid has. */
export function markKeys({ metered, operated }) {
  const has = (status) => metered.some((element) => meterStatus(element) === status);
  return [
    has("used") && ["meter", metered.length > MOST_METERS ? "Meter, when zoomed in" : "Meter"],
    has("unused") && ["idleMeter", "Meter not used"],
    has("rejected") && ["rejectedMeter", "Rejected meter"],
    operated.some((link) => link.operation.closed) && ["closes", "To close"],
    operated.some((link) => !link.operation.closed) && ["opens", "To open"],
  ].filter(Boolean);
}
