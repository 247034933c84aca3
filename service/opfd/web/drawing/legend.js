// Builds the entries of the legends under the drawings.

import { el } from "../common/dom.js";
import { FAINT, PHASE_STYLES, SYMBOLS, dot, penFor, segment } from "./canvas.js";

const RAMP_WIDTH = 56;

function swatch(width, draw) {
  const canvas = el("canvas", { "aria-hidden": "true" });
  Object.assign(canvas.style, { width: `${width}px`, height: "22px" });
  draw(penFor(canvas, width, 22));
  return canvas;
}

export function symbol(kind) {
  return swatch(20, (pen) => {
    if (kind === "off") return segment(pen, [1, 11], [19, 11], FAINT, 1.25, [3, 4]);
    if (kind === "curtailed") dot(pen, [10, 11], 5, "white");
    SYMBOLS[kind](pen, [10, 11], kind === "binding" || kind === "violated" ? 2.5 : 5);
  });
}

export function symbolKey(kind, label) {
  return el("li", {}, symbol(kind), label);
}

export function phaseKey(number, label) {
  const mark = swatch(12, (pen) => PHASE_STYLES[number].draw(pen, [6, 11], 4));
  return el("li", {}, mark, label);
}

export function rampKey(label, colour, thickness, [lowText, highText]) {
  const at = d3.scaleLinear([0, RAMP_WIDTH], d3.extent(colour.domain()));
  const ramp = swatch(RAMP_WIDTH, (pen) => {
    for (const x of d3.range(RAMP_WIDTH)) {
      pen.fillStyle = colour(at(x));
      pen.fillRect(x, 11 - thickness(at(x)) / 2, 1.5, thickness(at(x)));
    }
  });
  return el("li", {}, el("b", {}, label), lowText, ramp, highText);
}
