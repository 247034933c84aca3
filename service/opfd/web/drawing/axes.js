// Draws the frame that every chart shares, which is an SVG with grid lines, ticks and labelled axes.

import { el } from "../common/dom.js";

/** Makes a box for a chart, which calls `render` when its size changes. */
export function chartBox(render, ...children) {
  const box = el("div.chart", {}, children);
  new ResizeObserver(() => box.clientWidth && render()).observe(box);
  return box;
}

/** Returns the pixel ranges of the two axes in this box. */
export function plotArea(box, rightMargin = 14) {
  return [
    [58, box.clientWidth - rightMargin],
    [box.clientHeight - 42, 10],
  ];
}

/** Draws the axes, each given as {scale, label, ticks?, format?}. Returns a group beneath the grid and one above it. */
export function drawAxes(box, summary, x, y) {
  d3.select(box).select("svg").remove();
  const svg = d3.select(box).insert("svg", ":first-child").attr("role", "img").attr("aria-label", summary);
  const [[left, right], [bottom, top]] = [x.scale.range(), y.scale.range()];
  const beneath = svg.append("g");

  function add(axis, { scale, ticks, format }, count, length, shift) {
    axis
      .scale(scale)
      .ticks(count)
      .tickValues(ticks ?? null)
      .tickFormat(format ?? null);
    svg
      .append("g")
      .attr("class", "axis")
      .attr("transform", shift)
      .call(axis.tickSize(-length).tickSizeOuter(0).tickPadding(7));
  }

  add(d3.axisBottom(), x, Math.max(2, (right - left) / 80), bottom - top, `translate(0,${bottom})`);
  add(d3.axisLeft(), y, Math.max(2, (bottom - top) / 45), right - left, `translate(${left},0)`);
  const label = (text, place) => svg.append("text").attr("class", "axis-label").attr("transform", place).text(text);
  label(x.label, `translate(${(left + right) / 2},${bottom + 37})`);
  label(y.label, `translate(12,${(top + bottom) / 2}) rotate(-90)`);
  return [beneath, svg.append("g")];
}

/** Returns ticks at whole numbers only. */
export function wholeTicks(scale) {
  const [left, right] = scale.range();
  return { ticks: scale.ticks(Math.max(2, (right - left) / 60)).filter(Number.isInteger), format: d3.format("d") };
}

/** Appends an SVG element with these attributes. */
export function shape(group, tag, attributes) {
  return Object.entries(attributes).reduce((node, [name, value]) => node.attr(name, value), group.append(tag));
}

export function padded([low, high], share, least) {
  const margin = Math.max((high - low) * share, least);
  return [low - margin, high + margin];
}
