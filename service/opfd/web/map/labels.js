// Writes ids beside their points, and leaves out any that would cover a line, a point or another label.

import { INK, MUTED } from "../drawing/canvas.js";

const CELL = 3; // px
const HEIGHT = 12;
const LONGEST = 24;

/**
 * Writes `labels`, each {text, at, gap, urgent}, in order of priority. Only an urgent one may cover the `paths`,
 * another label's point, or one of the `symbols`, which are {at, gap}.
 */
export function writeLabels(pen, [width, height], labels, paths, symbols) {
  const [drawn, written] = [new Set(), new Set()];
  const inside = ([x, y]) => x >= 0 && y >= 0 && x <= width && y <= height;
  for (const { at, gap } of [...labels, ...symbols])
    cells([at[0] - gap + 2, at[1] - gap + 2], 2 * gap - 4, 2 * gap - 4).forEach((cell) => drawn.add(cell));
  for (const [from, to] of paths.flatMap((path) => d3.pairs(path))) {
    const steps = Math.min(1000, Math.ceil(Math.hypot(to[0] - from[0], to[1] - from[1]) / CELL) + 2);
    const along = d3.interpolateArray(from, to);
    for (let step = 0; step <= steps; step++)
      if (inside(along(step / steps))) drawn.add(cellAt(...along(step / steps)));
  }

  for (const label of labels) {
    const text = label.text.length > LONGEST ? `${label.text.slice(0, LONGEST - 1)}…` : label.text;
    const length = pen.measureText(text).width;
    const free = (taken) => (corner) => !cells(corner, length, HEIGHT).some((cell) => taken.has(cell));
    const fitting = corners(label, length).filter(([x, y]) => inside([x, y]) && inside([x + length, y + HEIGHT]));
    const open = fitting.filter(free(written));
    const corner = open.find(free(drawn)) ?? (label.urgent ? open[0] : null);
    if (!corner) continue;
    cells([corner[0] - 3, corner[1]], length + 6, HEIGHT).forEach((cell) => written.add(cell));
    Object.assign(pen, { strokeStyle: "white", lineWidth: 3.5, fillStyle: label.urgent ? INK : MUTED });
    pen.strokeText(text, corner[0], corner[1] + HEIGHT / 2);
    pen.fillText(text, corner[0], corner[1] + HEIGHT / 2);
  }
}

const cellAt = (x, y) => Math.floor(x / CELL) * 65536 + Math.floor(y / CELL);

function cells([x, y], width, height) {
  const span = (from, size) => [...d3.range(from, from + size, CELL), from + size];
  return d3.cross(span(x, width), span(y, height), cellAt);
}

/** Returns a label's possible top left corners: beside, above and below its point, then at the diagonals. */
function corners({ at: [x, y], gap }, length) {
  const [right, left, above, below] = [x + gap + 2, x - gap - 2 - length, y - gap - 2 - HEIGHT, y + gap + 2];
  const beside = [
    [right, y - HEIGHT / 2],
    [left, y - HEIGHT / 2],
    [x - length / 2, above],
    [x - length / 2, below],
  ];
  return [...beside, ...d3.cross([right - 3, left + 3], [above + 3, below - 3])];
}
