// Draws series as steps along a time axis, and marks the periods in which a limit is violated.

import { el } from "../common/dom.js";
import { drawAxes, padded, plotArea, shape } from "../drawing/axes.js";
import { HOUR_MS, spansOf } from "../model/horizon.js";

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

/** Moves the cursor of a frame to a period. */
export function markPeriod({ plot, x }, { from, to }) {
  plot.select(".cursor").attr("x", x(from)).attr("width", Math.max(1.5, x(to) - x(from)));
}

/** Returns the number of the period at this many pixels from the left of a frame. */
export const periodAt = ({ periods }, { x }, across) => d3.bisector(({ to }) => to).left(periods, x.invert(across));

/** Returns the line that heads the figures of a period. */
export function periodHeading({ periods, timeAt }, index) {
  const { from, to, within_limits } = periods[index];
  const span = el("b", {}, `Period ${index}, ${timeAt(from)} to ${timeAt(to)}`);
  return el("p.subject", {}, span, !within_limits && ": a limit is violated");
}

/** Returns the series for an envelope, with import below zero. */
export function envelopeSeries(exports, imports) {
  return { label: "Envelope, from import to export", style: "given", values: exports, base: negated(imports) };
}

export const negated = (values) => values.map((value) => value && -value);
export const seriesKey = ({ style, label }) => el("li", {}, el("span", { class: `key series ${style}` }), label);
export const seriesKeys = (series) => [...new Map(series.map((one) => [one.label, one])).values()].map(seriesKey);
