// Plots the energy of each storage device over a horizon, as a line if there are few and otherwise as a shaded row.

import { el, named } from "../common/dom.js";
import { count } from "../common/format.js";
import { padded, shape } from "../drawing/axes.js";
import { rampKey } from "../drawing/legend.js";
import { drawFrame, seriesKey } from "./time-plot.js";

const STYLES = ["first", "second", "third", "ink", "fifth dashed", "sixth dashed"];
const TITLE = "Energy in the batteries";

const fullness = d3.scaleLinear([0, 0.5, 1], ["#f4f1ea", "#79b0dc", "#17508c"]).clamp(true);
const SHADES = d3.quantize(fullness, 101).map((colour) => d3.rgb(colour));

/** Returns a chart like those of charts.js, but one that draws itself. */
export function energyChart(model, chosen) {
  const { batteries } = model;
  if (!batteries.length) return { title: TITLE, missing: "No device has a capacity." };
  if (batteries.length > STYLES.length) {
    const keys = [
      rampKey(`${count(batteries.length, "battery", "batteries")}, a row each`, fullness, () => 9, ["empty", "full"]),
    ];
    return { title: TITLE, keys, draw: (box) => drawRows(box, model, chosen) };
  }
  const keys = batteries.map((battery, index) => seriesKey({ style: STYLES[index], label: named(battery) }));
  return { title: TITLE, keys, draw: (box) => drawLines(box, model, chosen) };
}

function drawLines(box, { horizon, batteries, exact }, chosen) {
  const most = d3.max(batteries, (battery) => battery.capacity_kwh ?? d3.max(battery.schedule.energy_kwh));
  const [label, divisor] = most >= 5000 ? ["MWh", 1000] : ["kWh", 1];
  const frame = drawFrame(box, horizon, TITLE, { domain: padded([0, most / divisor], 0.04, 1e-3), label });
  for (const [index, battery] of batteries.entries()) {
    const ends = horizon.periods.map(({ to }, period) => [to, battery.schedule.energy_kwh[period]]);
    const now = exact && battery.energy_kwh != null ? [[horizon.periods[0].from, battery.energy_kwh]] : [];
    const points = [...now, ...ends].map(([hours, kwh]) => [frame.x(hours), frame.y(kwh / divisor)]);
    const style = `series ${STYLES[index]}${battery === chosen ? " picked" : ""}`;
    shape(frame.plot, "path", { class: style, d: d3.line().digits(1)(points) });
  }
  return frame;
}

function drawRows(box, { horizon, batteries }, chosen) {
  const frame = drawFrame(box, horizon, TITLE, { domain: [batteries.length, 0], label: "Battery", ticks: [] });
  const [[left, right], [bottom, top]] = [frame.x.range(), frame.y.range()];
  const picture = pictureOf(batteries, horizon, Math.ceil(right - left));
  const area = { x: left, y: top, width: right - left, height: bottom - top };
  shape(frame.plot, "foreignObject", area).lower().node().append(picture);
  const row = batteries.indexOf(chosen);
  const height = Math.max(3, frame.y(1) - frame.y(0));
  if (row >= 0) shape(frame.plot, "rect", { ...area, class: "picked", y: frame.y(row + 0.5) - height / 2, height });
  return { ...frame, batteryAt: (y) => batteries[Math.floor(frame.y.invert(y))] };
}

function pictureOf(batteries, { periods }, width) {
  const hoursAt = d3.scaleLinear([0, width], [periods[0].from, periods.at(-1).to]);
  const ends = periods.map((period) => period.to);
  const periodOfColumn = d3.range(width).map((x) => d3.bisectLeft(ends, hoursAt(x + 0.5)));
  const shown =
    batteries.length > 2000 ? d3.quantize((at) => batteries[Math.round(at * (batteries.length - 1))], 2000) : batteries;
  const image = new ImageData(width, shown.length);
  for (const [row, { schedule, capacity_kwh }] of shown.entries()) {
    const full = capacity_kwh ?? (d3.max(schedule.energy_kwh) || 1);
    for (const [x, period] of periodOfColumn.entries()) {
      const { r, g, b } = SHADES[Math.round(100 * Math.max(0, Math.min(1, schedule.energy_kwh[period] / full)))];
      image.data.set([r, g, b, 255], 4 * (row * width + x));
    }
  }
  const canvas = el("canvas.rows", { width, height: shown.length });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
