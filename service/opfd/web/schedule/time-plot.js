// Draws series as steps along a time axis, and marks the periods in which a limit is violated.

import { el } from "../common/dom.js";
import { drawAxes, padded, plotArea, shape } from "../drawing/axes.js";
import { spansOf } from "../model/horizon.js";

const HOUR_MS = 3_600_000;
const TICK_PX = 70;

/** Returns the time axis, in the reader's time zone like the page's title. */
function timeAxis(box, { periods, dateAt }) {
  const scale = d3.scaleLinear([periods[0].from, periods.at(-1).to], plotArea(box, 20)[0]);
  if (!dateAt) return { scale, label: "Hours from now" };
  const dates = d3.scaleTime(scale.domain().map(dateAt), [0, 1]).ticks(Math.max(2, (box.clientWidth - 78) / TICK_PX));
  const pattern = (date) => (d3.timeDay(date) < date ? (date.getSeconds() ? "%H:%M:%S" : "%H:%M") : "%-d %b");
  const zone = new Intl.DateTimeFormat("en-GB", { timeZoneName: "short" }).formatToParts(dateAt(0)).at(-1).value;
  return {
    scale,
    label: `Time (${zone})`,
    ticks: dates.map((date) => (date - dateAt(0)) / HOUR_MS),
    format: (hours) => d3.timeFormat(pattern(dateAt(hours)))(dateAt(hours)),
  };
}

/** Draws a chart's axes, and returns the scales and the group to draw in. `y` is {domain, label, ticks?}. */
export function drawFrame(box, horizon, summary, { domain, ...y }) {
  const x = timeAxis(box, horizon);
  const scale = d3.scaleLinear(domain, plotArea(box)[1]);
  const [beneath, plot] = drawAxes(box, summary, x, { scale, ...y });
  const [bottom, top] = scale.range();
  const broken = horizon.periods.filter((one) => !one.within_limits).map((one) => one.period);
  for (const [from, to] of spansOf(horizon, broken)) {
    const across = { x: x.scale(from), width: Math.max(2, x.scale(to) - x.scale(from)) };
    shape(beneath, "rect", { class: "broken", ...across, y: top, height: bottom - top });
    shape(beneath, "rect", { class: "broken-mark", ...across, y: top - 5, height: 4 });
  }
  shape(plot, "rect", { class: "cursor", y: top, height: bottom - top, width: 0 });
  return { x: x.scale, y: scale, plot };
}

/**
 * A chart is {title, label, series}, and may have a `domain` to include and a `divisor` for its values. A series is
 * {label, style, values}, with a value or null for each period. With a `base`, it is the area between the two.
 */
export function drawSteps(box, horizon, { title, label, series, domain = [], divisor = 1 }) {
  const all = [...domain, ...series.flatMap(({ values, base }) => values.concat(base ?? []))];
  const [low, high] = d3.extent(all).map((value) => value / divisor);
  const least = low === high ? Math.max(0.1 * Math.abs(high), 0.1) : 1e-3;
  const frame = drawFrame(box, horizon, title, { domain: padded([low, high], 0.06, least), label });
  const corners = horizon.periods.flatMap(({ from, to }, index) => [from, to].map((hours) => ({ hours, index })));
  const across = ({ hours }) => frame.x(hours);
  const up = (values) => (corner) => frame.y(values[corner.index] / divisor);
  for (const { style, values, base } of series) {
    const path = base ? d3.area(across, up(base), up(values)) : d3.line(across, up(values));
    path.digits(1).defined(({ index }) => values[index] != null);
    shape(frame.plot, "path", { class: `series ${style}`, d: path(corners) });
  }
  return frame;
}

export const seriesKey = ({ style, label }) => el("li", {}, el("span", { class: `key series ${style}` }), label);
