// Each store's energy over a horizon: a line each for a few, and for more a row each, coloured by how full it is.

import { el, name } from "../common/dom.js";
import { count } from "../common/format.js";
import { padded, shape } from "../drawing/axes.js";
import { rampKey } from "../drawing/legend.js";
import { drawFrame, seriesKey } from "./time-plot.js";

const STYLES = ["first", "second", "third", "ink", "fifth dashed", "sixth dashed"];
const TITLE = "Energy in the stores";

const fullness = d3.scaleLinear([0, 0.5, 1], ["#f4f1ea", "#79b0dc", "#17508c"]).clamp(true);
const SHADES = d3.quantize(fullness, 101).map((colour) => d3.rgb(colour));

/** As charts.js gives them, but it draws itself. */
export function energyChart(model, chosen) {
  const { stores } = model;
  if (!stores.length) return { title: TITLE, missing: "No device has a capacity." };
  if (stores.length > STYLES.length) {
    const keys = [rampKey(`${count(stores.length, "store")}, a row each`, fullness, () => 9, ["empty", "full"])];
    return { title: TITLE, keys, draw: (box) => drawRows(box, model, chosen) };
  }
  const keys = stores.map((store, index) => seriesKey({ style: STYLES[index], label: name(store.id) }));
  return { title: TITLE, keys, draw: (box) => drawLines(box, model, chosen) };
}

function drawLines(box, { horizon, stores, exact }, chosen) {
  const most = d3.max(stores, (store) => store.capacity_kwh ?? d3.max(store.schedule.energy_kwh));
  const [label, divisor] = most >= 5000 ? ["MWh", 1000] : ["kWh", 1];
  const frame = drawFrame(box, horizon, TITLE, { domain: padded([0, most / divisor], 0.04, 1e-3), label });
  for (const [index, store] of stores.entries()) {
    const ends = horizon.periods.map(({ to }, period) => [to, store.schedule.energy_kwh[period]]);
    const now = exact && store.energy_kwh != null ? [[horizon.periods[0].from, store.energy_kwh]] : [];
    const points = [...now, ...ends].map(([hours, kwh]) => [frame.x(hours), frame.y(kwh / divisor)]);
    const style = `series ${STYLES[index]}${store === chosen ? " picked" : ""}`;
    shape(frame.plot, "path", { class: style, d: d3.line().digits(1)(points) });
  }
  return frame;
}

function drawRows(box, { horizon, stores }, chosen) {
  const frame = drawFrame(box, horizon, TITLE, { domain: [stores.length, 0], label: "Store", ticks: [] });
  const [[left, right], [bottom, top]] = [frame.x.range(), frame.y.range()];
  const picture = pictureOf(stores, horizon, Math.ceil(right - left));
  const area = { x: left, y: top, width: right - left, height: bottom - top };
  shape(frame.plot, "foreignObject", area).lower().node().append(picture);
  const row = stores.indexOf(chosen);
  const height = Math.max(3, frame.y(1) - frame.y(0));
  if (row >= 0) shape(frame.plot, "rect", { ...area, class: "picked", y: frame.y(row + 0.5) - height / 2, height });
  return { ...frame, storeAt: (y) => stores[Math.floor(frame.y.invert(y))] };
}

function pictureOf(stores, { periods }, width) {
  const hoursAt = d3.scaleLinear([0, width], [periods[0].from, periods.at(-1).to]);
  const ends = periods.map((period) => period.to);
  const periodAt = d3.range(width).map((x) => d3.bisectLeft(ends, hoursAt(x + 0.5)));
  const shown = stores.length > 2000 ? d3.quantize((at) => stores[Math.round(at * (stores.length - 1))], 2000) : stores;
  const image = new ImageData(width, shown.length);
  for (const [row, { schedule, capacity_kwh }] of shown.entries()) {
    const full = capacity_kwh ?? (d3.max(schedule.energy_kwh) || 1);
    for (const [x, period] of periodAt.entries()) {
      const { r, g, b } = SHADES[Math.round(100 * Math.max(0, Math.min(1, schedule.energy_kwh[period] / full)))];
      image.data.set([r, g, b, 255], 4 * (row * width + x));
    }
  }
  const canvas = el("canvas.rows", { width, height: shown.length });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
