// Paints the grid on a canvas, which stays quick with thousands of buses.

import {
  BLUE,
  FAINT,
  SYMBOLS,
  dot,
  loadingColour,
  loadingWidth,
  segment,
  stroke,
  voltageScale,
} from "../drawing/canvas.js";
import { hasSource } from "../model/grid.js";
import { pathOf, spotOf } from "./geometry.js";
import { writeLabels } from "./labels.js";
import { drawGaps, drawMeters, drawOperations, operationSpot } from "./marks.js";

const MOST_LABELLED = 70; // buses in sight
const MOST_TRANSFORMERS = 80; // in sight; more would cover a feeder that has one for every few houses
const MOST_URGENT = 5;
const CROWDED = 300; // with more buses in sight, the chosen one gets a crosshair as well as a ring

/**
 * Draws the grid, and returns the meters that it has drawn. `scene` has `size`, `at` (each bus's point on the screen)
 * and `squared`.
 */
export function drawGrid(pen, scene, model, chosen) {
  const inSight = ([x, y]) => x > -20 && y > -20 && x < scene.size[0] + 20 && y < scene.size[1] + 20;
  const buses = model.buses.filter((bus) => inSight(scene.at[bus.index]));
  const spots = new Set(buses.map((bus) => String(scene.at[bus.index]))).size; // a substation's buses often share one
  const radius = Math.max(
    1.6,
    Math.min(5.5, scene.size[0] / 85, Math.sqrt((scene.size[0] * scene.size[1]) / (spots + 1)) / 12),
  );
  const draw = (kind, element, angle) => SYMBOLS[kind](pen, spotOf(element, scene), radius, angle);

  if (chosen?.ends) stroke(pen, pathOf(chosen, scene), `${BLUE}55`, 12);
  drawGaps(pen, scene, model);
  drawLinks(
    pen,
    scene,
    model.links.filter((link) => mayBeSeen(link, scene)),
    Math.max(0.55, radius / 5.5),
  );
  const transformers = model.branches.filter((link) => link.table === "transformers" && mayBeSeen(link, scene));
  const wouldCover = model.byPhase && transformers.length > MOST_TRANSFORMERS;
  for (const link of transformers) if (!wouldCover || link.tap) draw("transformer", link, angleOf(link, scene));
  for (const point of model.points) if (isOpenEnd(point)) draw("open", point);
  for (const bus of buses) if (bus.reference || hasSource(bus)) draw("source", bus);

  const colour = voltageScale(model.band);
  for (const bus of buses) {
    const solved = bus.vm_pu != null;
    if (!bus.energised) draw("dead", bus);
    else
      dot(
        pen,
        scene.at[bus.index],
        radius,
        solved ? colour(bus.vm_pu) : "white",
        radius > 2 || !solved ? undefined : null,
      );
  }
  for (const bus of buses) if (bus.energised && bus.units.some((unit) => unit.curtailed)) draw("curtailed", bus);

  const marked = [...new Set(model.limits.map((limit) => limit.element))].filter(Boolean);
  for (const element of marked.toReversed()) draw(element.mark, element);
  const metered = model.metered.filter((element) => inSight(spotOf(element, scene)));
  const meters = drawMeters(pen, scene, metered, radius);
  drawOperations(pen, scene, model);
  if (chosen && spots > CROWDED) drawCrosshair(pen, scene.size, spotOf(chosen, scene));
  if (chosen) draw("chosen", chosen);
  labelGrid(pen, scene, { buses, marked, meters, operated: model.operated, chosen, radius });
  return meters;
}

/** Names what is chosen, the worst limits, rejected meters and operations, and every bus once few are in sight. */
function labelGrid(pen, scene, { buses, marked, meters, operated, chosen, radius }) {
  const label = (element, urgent) => {
    const text = element.name ?? element.id;
    if (element.operation) return { text, at: operationSpot(element, scene), gap: 10, urgent };
    const hasSymbol = element.mark || element.reference || element.customers?.some((one) => marked.includes(one));
    const gap = element === chosen ? 1.3 * radius + 9 : hasSymbol ? 1.3 * radius + 4 : radius + 1;
    return { text, at: spotOf(element, scene), gap, urgent };
  };
  const worst = marked.slice(0, MOST_URGENT).map((element) => (element.ports ? element.bus : element));
  const rejected = meters.flatMap(({ element, status }) => (status === "rejected" ? [element] : []));
  const notable = [chosen, ...worst, ...rejected.slice(0, MOST_URGENT), ...operated];
  const urgent = new Set(notable.filter((element) => element?.id != null));
  const few = buses.length <= MOST_LABELLED;
  const others = few ? buses.filter((bus) => !urgent.has(bus)) : [];
  const labels = [...[...urgent].map((element) => label(element, true)), ...others.map((bus) => label(bus, false))];
  const links = few ? [...new Set(buses.flatMap((bus) => bus.links))] : [];
  const paths = links.map((link) => pathOf(link, scene));
  const symbols = meters.map(({ at }) => ({ at, gap: 8 }));
  writeLabels(pen, scene.size, labels, paths, symbols);
}

export function isOpenEnd(point) {
  return point.id == null && point.links.length === 1 && !point.units.length;
}

function mayBeSeen({ from, to }, { at, size }) {
  const [a, b] = [at[from.index], at[to.index]];
  return size.every((length, axis) => Math.max(a[axis], b[axis]) >= 0 && Math.min(a[axis], b[axis]) <= length);
}

function angleOf(link, scene) {
  const [[x0, y0], [x1, y1]] = pathOf(link, scene).slice(-2);
  return Math.atan2(y1 - y0, x1 - x0);
}

function drawCrosshair(pen, [width, height], [x, y]) {
  segment(pen, [0, y], [width, y], BLUE, 1);
  segment(pen, [x, 0], [x, height], BLUE, 1);
}

function drawLinks(pen, scene, links, weight) {
  for (const link of d3.sort(links, (link) => link.loading_percent ?? -1)) {
    const [path, loading] = [pathOf(link, scene), link.loading_percent];
    if (!link.in_service || !link.from.energised) stroke(pen, path, FAINT, 1.25 * weight, [3, 4]);
    else if (loading == null) stroke(pen, path, FAINT, 1.25 * weight);
    else stroke(pen, path, loadingColour(loading), loadingWidth(loading) * weight);
  }
}
