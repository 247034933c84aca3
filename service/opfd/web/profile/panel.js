// Plots the voltage along the feeders, inside its band.

import { el, fill, offer, panel } from "../common/dom.js";
import { count, perUnit, quantity, significant } from "../common/format.js";
import { chartBox, drawAxes, padded, plotArea, shape, wholeTicks } from "../drawing/axes.js";
import { FAINT, MUTED, SYMBOLS, dot, penFor, segment, voltageScale } from "../drawing/canvas.js";
import { phaseKey } from "../drawing/legend.js";
import { explore, nearest } from "../drawing/pointer-and-keys.js";
import { commonBand, whyNoFlow } from "../model/grid.js";
import { LETTERS, supplyOf } from "../model/phases.js";
import { bandRemarks, drawPhases, phasePoints } from "./phase-lines.js";
import { DEVIATIONS, drawUncertainty, spreadOf } from "./uncertainty.js";

const WIDEST_BAND = 0.25; // pu from 1; an edge further out stands for "no limit" and would flatten the profile
const SAME_EDGE = 2e-3; // pu; customers' ratings differ by this through rounding, as 2.4 kV does from 4.16 / √3

export function profilePanel(state) {
  const label = "The voltage profile. The arrow keys walk the feeders.";
  const canvas = el("canvas", { tabindex: 0, role: "application", "aria-label": label });
  const level = el("select", { "aria-label": "Voltage level", change: render });
  const phase = el("select", { "aria-label": "Phase", change: render });
  const { tooltip, refresh } = explore(canvas, state, busAt);
  const ring = el("div.ring"); // apart from the canvas, so that a choice need not repaint thousands of buses
  const box = chartBox(render, canvas, ring, tooltip);
  const [legend, note] = [el("ul.legend"), el("p.hint")];
  const { node, explain } = panel("profile", "Voltage profile", [phase, level], box, legend, note);
  let [shown, spot, drawnFor] = [[], null, []];

  /** Returns the points to draw for a bus: the bus itself in a balanced grid, or else its nodes on the chosen phase. */
  function nodesOf(bus) {
    return bus.phased?.filter((node) => phase.value === "all" || String(supplyOf(bus, node)) === phase.value) ?? [bus];
  }

  function busAt([x, y]) {
    const away = ([across, down]) => Math.hypot(across - x, down - y);
    return nearest(shown, (bus) => d3.min(nodesOf(bus), (node) => away(spot(bus, node))));
  }

  function render() {
    const { model } = state;
    if (explain(whyNoFlow(model) ?? (!model.description && "The feeders of this result are no longer known."))) return;
    const now = [model, level.value, phase.value, box.clientWidth, box.clientHeight];
    if (now.some((part, index) => part !== drawnFor[index])) draw(model);
    drawnFor = now;
    ring.hidden = !shown.includes(state.chosen);
    if (ring.hidden) return;
    const worst = d3.least(nodesOf(state.chosen), (node) => Math.abs(node.vm_pu - state.chosen.vm_pu));
    [ring.style.left, ring.style.top] = spot(state.chosen, worst).map((px) => `${px}px`);
  }

  function draw(model) {
    const solved = model.buses.filter((bus) => bus.vm_pu != null);
    offer(level, levelsOf(solved));
    const ofLevel = solved.filter((bus) => level.value === "all" || String(bus.vn_kv) === level.value);
    const phases = supplying(ofLevel);
    offer(phase, [["all", "All phases"], ...(phases.length > 1 ? phases : [])]);
    shown = ofLevel.filter((bus) => nodesOf(bus).length);
    const points = model.byPhase ? phasePoints(shown, nodesOf) : busPoints(shown);
    const voltages = points.map(({ node }) => node.vm_pu);
    const isUncertain = points.some(({ node }) => node.vm_std_pu > 0);
    fill(
      legend,
      phases.map(([number, label]) => phaseKey(number, label)),
      isUncertain && el("li", {}, el("span.key.uncertainty"), `Uncertainty, ± ${DEVIATIONS} standard deviations`),
    );

    const band = commonBand(shown);
    const along = distanceAxis(model);
    const [across, up] = plotArea(box);
    const x = d3.scaleLinear(padded(d3.extent(shown, along.of), 0.035, 1e-3), across);
    const spread = points.flatMap(({ node }) => spreadOf(node));
    const y = d3.scaleLinear(padded(voltageRange(shown, spread, band), 0.13, 0.005), up);
    const [lowest, highest] = d3.extent(voltages).map(perUnit);
    const xAxis = { scale: x, label: along.label, ...(along.whole && wholeTicks(x)) };
    drawBand(
      drawAxes(box, `Voltages from ${lowest} to ${highest}`, xAxis, { scale: y, label: "Voltage (pu)" }),
      x,
      y,
      band,
    );

    spot = (bus, node = bus) => [x(along.of(bus)), y(node.vm_pu)];
    const pen = penFor(canvas);
    if (isUncertain) drawUncertainty(pen, points, (bus) => x(along.of(bus)), y);
    const dashed = drawOwnLimits(pen, shown, band, spot, y);
    if (model.byPhase) drawPhases(pen, shown, points, spot, model);
    else drawFeeders(pen, shown, points, spot, model);
    const outsideByRight = (bus) =>
      !model.byPhase && !bus.mark && (bus.vm_pu < band[0] - 1e-4 || bus.vm_pu > (band[1] ?? Infinity) + 1e-4);
    const beyond = band.filter((edge) => edge != null && !inRange(y, edge)).map((edge) => significant(edge, 4));
    fill(
      note,
      model.busesWithoutFlow > 0 &&
        `Not drawn: ${count(model.busesWithoutFlow, "bus", "buses")} without a power flow. `,
      model.byPhase && bandRemarks(shown, band),
      beyond.length > 0 && `The band extends to ${beyond.join(" and ")} pu. `,
      (dashed || shown.some(outsideByRight)) && "The band is that of most buses; others have their own. ",
      dashed && "A short dash marks such a limit.",
    );
    refresh();
  }

  return { node, render };
}

/** Returns the [number, label] of each phase that supplies any of these buses. */
function supplying(buses) {
  const numbers = new Set(buses.flatMap((bus) => bus.phased?.map((node) => String(supplyOf(bus, node))) ?? []));
  return Object.entries(LETTERS).flatMap(([number, letter]) =>
    numbers.has(number) ? [[number, `Phase ${letter}`]] : [],
  );
}

function levelsOf(buses) {
  const counts = d3.rollups(
    buses,
    (group) => group.length,
    (bus) => bus.vn_kv,
  );
  const levels = counts
    .filter(([kv, size]) => kv != null && size > 2)
    .map(([kv]) => kv)
    .sort(d3.descending);
  return [["all", "All levels"], ...(levels.length > 1 ? levels : []).map((kv) => [String(kv), quantity(kv, "kV")])];
}

/** Returns the distance axis. A snapshot has no lengths, so a radial grid with lines at one voltage uses impedance. */
function distanceAxis({ branches, forest, points }) {
  const levels = new Set(branches.filter((branch) => branch.table === "lines").map((line) => line.to.vn_kv));
  if (levels.size === 1 && !forest.loops && points.some((bus) => bus.ohms > 0)) {
    return { of: (bus) => bus.ohms, label: "Line impedance from the source (Ω)" };
  }
  return { of: (bus) => bus.hops, label: "Branches from the source", whole: true };
}

/** Returns the range that covers all voltages, the common band, and any other limit that a bus is near. */
function voltageRange(buses, voltages, band) {
  const near = buses.flatMap((bus) => bus.band.filter((edge) => Math.abs(edge - bus.vm_pu) < 0.03));
  const edges = band.filter((edge) => edge != null && Math.abs(edge - 1) <= WIDEST_BAND);
  return d3.extent([...voltages, ...near, ...edges]);
}

const inRange = (y, value) => value != null && value > y.domain()[0] && value < y.domain()[1];

function drawBand([beneath, above], x, y, [low, high]) {
  if (low == null && high == null) return;
  const [left, right] = x.range();
  const [bottom, top] = [low, high].map((edge, side) => (inRange(y, edge) ? y(edge) : y.range()[side]));
  shape(beneath, "rect", { class: "band", x: left, y: top, width: right - left, height: bottom - top });
  for (const [edge, side, shift] of [
    [low, "Lower", 18],
    [high, "Upper", -10],
  ]) {
    if (!inRange(y, edge)) continue;
    shape(above, "line", { class: "edge", x1: left, x2: right, y1: y(edge), y2: y(edge) });
    shape(above, "text", { class: "remark", x: left + 6, y: y(edge) + shift }).text(
      `${side} limit ${significant(edge, 4)} pu`,
    );
  }
}

/** Draws a dash for each bus limit that differs from the common band, and tells whether there was any. */
function drawOwnLimits(pen, buses, band, spot, y) {
  const dashes = new Map();
  for (const bus of buses) {
    bus.band.forEach((edge, side) => {
      const differs = bus.customers ? Math.abs(edge - band[side]) > SAME_EDGE : edge !== band[side];
      if (differs && inRange(y, edge)) dashes.set(`${spot(bus)[0]} ${edge}`, [spot(bus)[0], y(edge)]);
    });
  }
  for (const [x, at] of dashes.values()) segment(pen, [x - 3, at], [x + 3, at], MUTED, 1.25);
  return dashes.size > 0;
}

/** Returns a point {bus, node, before} for each bus of a balanced grid, where a bus is its own only node. */
function busPoints(buses) {
  const shown = new Set(buses);
  return buses.map((bus) => {
    const feeding = bus.parent?.id == null ? bus.parent?.parent : bus.parent;
    return { bus, node: bus, before: shown.has(feeding) && { bus: feeding, node: feeding } };
  });
}

function drawFeeders(pen, buses, points, spot, model) {
  const radius = buses.length > 1000 ? 1.6 : buses.length > 150 ? 2.5 : 3.75;
  const colour = voltageScale(model.band);
  for (const { bus, before } of points) if (before) segment(pen, spot(before.bus), spot(bus), FAINT, radius / 3);
  for (const bus of buses) dot(pen, spot(bus), radius, colour(bus.vm_pu), radius > 2 ? MUTED : null);
  for (const bus of buses) if (bus.mark) SYMBOLS[bus.mark](pen, spot(bus), radius);
}
