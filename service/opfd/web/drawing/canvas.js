// Defines the colours and symbols, and draws them on a canvas. Blue and orange, and light and dark, stay apart in every
// kind of colour blindness. A symbol's shape also tells the state of a limit, and a line's width its loading.

export const INK = "#1c2733";
export const MUTED = "#566473";
export const FAINT = "#aeb8c2";
export const BLUE = "#1f66a8";
export const ORANGE = "#c2500a";
const TEAL = "#12756a";
const FONT = '11.5px -apple-system, "Segoe UI", Roboto, "Liberation Sans", sans-serif';

const TURN = 2 * Math.PI;

/** Returns the corners of a square around the origin. */
export const square = (half) => [
  [-half, -half],
  [half, -half],
  [half, half],
  [-half, half],
];
const DIAMOND = [
  [0, -1],
  [1, 0],
  [0, 1],
  [-1, 0],
];
const TRIANGLE = [
  [0, -1.2],
  [1.05, 0.7],
  [-1.05, 0.7],
];

export function voltageScale(band) {
  const narrowed = [Math.max(band[0] ?? 0, 0.9), Math.min(band[1] ?? 2, 1.1)]; // a wider band makes all buses pale
  const [low, high] = narrowed[1] > narrowed[0] + 0.01 ? narrowed : [0.9, 1.1];
  const colours = ["#17508c", "#79b0dc", "#f4f1ea", "#f6ae54", "#b8440a"];
  return d3.scaleLinear(d3.quantize(d3.interpolate(low, high), colours.length), colours).clamp(true);
}

export const loadingColour = d3.scaleLinear([0, 50, 100], ["#b4bdc7", "#8776b4", "#35125e"]).clamp(true);
export const loadingWidth = d3.scaleLinear([0, 100], [1.25, 4.5]).clamp(true);

/** Sizes a canvas to its box, clears it, and returns a pen that draws in CSS pixels. */
export function penFor(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const ratio = window.devicePixelRatio;
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  return Object.assign(pen, { font: FONT, lineJoin: "round", lineCap: "round", textBaseline: "middle" });
}

function finish(pen, fill, stroke, width) {
  Object.assign(pen, { fillStyle: fill, strokeStyle: stroke, lineWidth: width });
  if (fill) pen.fill();
  if (stroke) pen.stroke();
}

export function stroke(pen, path, colour, width, dash = []) {
  pen.beginPath();
  for (const [x, y] of path) pen.lineTo(x, y);
  pen.setLineDash(dash);
  finish(pen, null, colour, width);
  if (dash.length) pen.setLineDash([]);
}

export function segment(pen, from, to, colour, width, dash) {
  stroke(pen, [from, to], colour, width, dash);
}

export function dot(pen, [x, y], radius, fill, outline = MUTED, width = 0.75) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, TURN);
  finish(pen, fill, outline, width);
}

function polygon(pen, [x, y], size, corners, fill, outline, width) {
  pen.beginPath();
  for (const [right, down] of corners) pen.lineTo(x + right * size, y + down * size);
  pen.closePath();
  finish(pen, fill, outline, width);
}

function haloed(pen, at, size, corners, colour) {
  polygon(pen, at, size, corners, null, "white", 3.25);
  polygon(pen, at, size, corners, null, colour, 1.75);
}

/** Draws a meter as a dial with a needle. */
function dial(pen, [x, y], r, colour) {
  const size = Math.max(3.5, r);
  dot(pen, [x, y], size, "white", colour, 1.25);
  segment(pen, [x - 0.2 * size, y + 0.3 * size], [x + 0.45 * size, y - 0.5 * size], colour, 1.25);
}

/** Draws a switching operation as a square with its step. As on a mimic board, a closed one is filled. */
function operation(pen, at, step, fill, ink) {
  polygon(pen, at, step ? 7.5 : 5.5, square(1), fill, TEAL, 1.75);
  Object.assign(pen, { fillStyle: ink, textAlign: "center" });
  if (step) pen.fillText(step, at[0], at[1] + 0.5);
  pen.textAlign = "start";
}

const marker = (colour, corners) => ({
  colour,
  draw: (pen, at, r) => (corners ? polygon(pen, at, r, corners, colour) : dot(pen, at, r, colour, null)),
});

/** The marker of each phase, by its number. Each has its own shape, and none has the colour of a violation. */
export const PHASE_STYLES = {
  1: marker("#b5367a"),
  2: marker("#0072b2", square(0.9)),
  3: marker("#b89000", [
    [0, 1.25],
    [1.15, -0.85],
    [-1.15, -0.85],
  ]),
  other: marker(MUTED),
};

/** Each draws itself around a point, for a bus of radius `r`. */
export const SYMBOLS = {
  binding: (pen, at, r) => haloed(pen, at, 1.3 * r + 3.5, DIAMOND, INK),
  violated: (pen, at, r) => haloed(pen, at, 1.3 * r + 3.5, TRIANGLE, ORANGE),
  source: (pen, at, r) => polygon(pen, at, r + 1.5, square(1), "white", INK, 1.5),
  curtailed: (pen, at, r) => dot(pen, at, Math.max(1.2, 0.4 * r), INK, r > 3 ? "white" : null),
  unsolved: (pen, at, r) => dot(pen, at, r, "white"),
  chosen: (pen, at, r) => dot(pen, at, 1.3 * r + 7.5, null, BLUE, 2),
  transformer(pen, [x, y], r, angle = 0) {
    const [right, down] = [0.45 * r * Math.cos(angle), 0.45 * r * Math.sin(angle)];
    for (const fill of ["white", null]) {
      for (const side of [-1, 1]) dot(pen, [x + side * right, y + side * down], 0.8 * r, fill, INK, 1);
    }
  },
  open: (pen, at, r) => polygon(pen, at, 0.55 * r, square(1), "white", MUTED, 1),
  closes: (pen, at, _, step) => operation(pen, at, step, TEAL, "white"),
  opens: (pen, at, _, step) => operation(pen, at, step, "white", TEAL),
  meter: (pen, at, r) => dial(pen, at, r, INK),
  idleMeter: (pen, at, r) => dial(pen, at, r, FAINT),
  rejectedMeter(pen, [x, y]) {
    dot(pen, [x, y], 7, ORANGE, "white", 1);
    for (const side of [-2.5, 2.5]) segment(pen, [x - 2.5, y - side], [x + 2.5, y + side], "white", 1.75);
  },
  dead(pen, [x, y], r) {
    for (const side of [-r, r]) segment(pen, [x - 0.8 * r, y - 0.8 * side], [x + 0.8 * r, y + 0.8 * side], MUTED, 1.5);
  },
};
