// Draws the chosen device's setpoint or envelope inside its P-Q capability, and says why it lies there.

import { el, fill, named, panel } from "../common/dom.js";
import { KINDS, isState, limitName, percent, power, quantity, significant } from "../common/format.js";
import { chartBox, drawAxes, padded, plotArea, shape } from "../drawing/axes.js";
import { square } from "../drawing/canvas.js";
import { causesAt, whyCurtailed } from "../model/curtailment.js";
import { allowance } from "../model/envelopes.js";
import { whyNoDevices } from "../model/grid.js";
import { phasesAt } from "../model/phases.js";
import { caveat } from "../verdict/doubts.js";
import { between, curveLines, curveReasons, drawVoltageCurves, followsVoltage, scaled, setsOwnQ } from "./curves.js";

const NOT_STORED = "The devices' capabilities at the time of this result are not stored.";

export function capabilityPanel(state) {
  const [subject, legend, why] = [el("p.subject"), el("ul.legend"), el("p.why", { "aria-live": "polite" })];
  const [box, byVoltage] = [chartBox(render), chartBox(render)];
  byVoltage.classList.add("by-voltage");
  const { node, explain } = panel("capability", "P-Q capability", [subject], box, byVoltage, legend, why);

  function render() {
    const { device, model } = state;
    if (explain(whyNoDevices(model) ?? (!model.exact && NOT_STORED))) return;
    const key = (kind, label) => el("li", {}, el("span", { class: `key ${kind}` }), label);
    const curves = curveLines(device);
    fill(subject, `${KINDS[device.kind]} `, named(device), device.phases && ` on phase ${phasesAt(device)}`);
    fill(
      legend,
      device.span ? key("envelope", "Envelope") : key("setpoint", isState(model.result) ? "Output" : "Setpoint"),
      key("region", device.span || curves.length ? "Possible now" : "Allowed now"),
      device.s_max_kva && key("rating", `Rating ${quantity(device.s_max_kva, "kVA")}`),
      [...new Map(curves.map(({ kind, label }) => [kind, key(`curve ${kind}`, label)])).values()],
    );
    byVoltage.hidden = !followsVoltage(device);
    draw(box, device, curves);
    if (!byVoltage.hidden) drawVoltageCurves(byVoltage, device);
    const sentences = isState(model.result) ? [] : reasons(model, device);
    fill(why, caveat(state), sentences.map((sentence) => sentence && [sentence, " "]));
  }

  return { node, render };
}

/** Returns a device's linear limits, each as [a, b, c] for a P + b Q ≤ c. A curve for Q replaces the limits on Q. */
function halfPlanes(device) {
  const { p_min_kw: pMin, p_max_kw: pMax, q_min_kvar: qMin, q_max_kvar: qMax, tan_phi: tan, q_per_p: ratio } = device;
  const slope = pMin == null || pMin < 0 ? tan : -tan;
  const onP = [pMin != null && [-1, 0, -pMin], pMax != null && [1, 0, pMax]];
  const onQ = [
    qMin != null && [0, -1, -qMin],
    qMax != null && [0, 1, qMax],
    tan != null && [slope, 1, 0],
    tan != null && [slope, -1, 0],
    ratio != null && [-ratio, 1, 0],
    ratio != null && [ratio, -1, 0],
    ...device.cuts,
  ];
  return [...onP, ...(setsOwnQ(device) ? [] : onQ)].filter(Boolean);
}

const onCircle = (angles, radius) => angles.map((degrees) => d3.pointRadial((degrees * Math.PI) / 180, radius));

/** Returns the corners of the capability region, which may be a line or a point. An unlimited side ends far out. */
function region(device) {
  const limits = [device.p_min_kw, device.p_max_kw, device.q_min_kvar, device.q_max_kvar, device.p_kw, device.q_kvar];
  const far = 1.25 * d3.max(limits, (limit) => Math.abs(limit)) || 1;
  const outline = device.s_max_kva == null ? square(far) : onCircle(d3.range(360), device.s_max_kva);
  return halfPlanes(device).reduce((corners, plane) => clip(corners, plane, 1e-9 * far), outline);
}

function clip(corners, [a, b, c], slack) {
  const beyond = ([p, q]) => a * p + b * q - c - slack;
  return corners.flatMap((from, index) => {
    const to = corners[(index + 1) % corners.length];
    const kept = beyond(from) <= 0 ? [from] : [];
    if (beyond(from) <= 0 === beyond(to) <= 0) return kept;
    return [...kept, d3.interpolateArray(from, to)(beyond(from) / (beyond(from) - beyond(to)))];
  });
}

function draw(box, device, curves) {
  const [corners, point, rating] = [region(device), [device.p_kw, device.q_kvar], device.s_max_kva];
  const [from, to] = [
    device.p_min_kw >= 0 && device.kind !== "load" ? 0 : -180,
    device.p_max_kw <= 0 && device.kind === "load" ? 0 : 180,
  ];
  const arc = rating ? onCircle(d3.range(from, to + 1, 2), rating) : [];
  const all = [...corners, ...arc, point, [0, 0]].map(([p, q]) => [q, p]); // Q runs across, and P up
  const [prefix, divisor] = d3.max(all.flat(), (value) => Math.abs(value)) >= 2000 ? ["M", 1000] : ["k", 1];

  const ranges = plotArea(box);
  const lengths = ranges.map(([start, end]) => Math.abs(end - start));
  let domains = [0, 1].map((axis) =>
    padded(
      d3.extent(all, (corner) => corner[axis] / divisor),
      0.08,
      1e-3,
    ),
  );
  if (rating) {
    // One scale on both axes keeps the rating a circle.
    const perPixel = d3.max(domains, ([low, high], axis) => (high - low) / lengths[axis]);
    domains = domains.map((domain, axis) =>
      [-0.5, 0.5].map((side) => d3.mean(domain) + side * perPixel * lengths[axis]),
    );
  }
  const [x, y] = domains.map((domain, axis) => d3.scaleLinear(domain, ranges[axis]));
  const drawn = device.span ? `The envelope, to ${allowance(device)},` : `The setpoint ${power(...point)}`;
  const [, plot] = drawAxes(
    box,
    `${drawn} inside the device's capability`,
    { scale: x, label: `Reactive power Q (${prefix}var)` },
    { scale: y, label: `Active power P (${prefix}W)` },
  );
  const line = d3.line(
    ([, q]) => x(q / divisor),
    ([p]) => y(p / divisor),
  );
  shape(plot, "path", {
    class: "zero",
    d: `M${x(0)},${ranges[1][0]}V${ranges[1][1]}M${ranges[0][0]},${y(0)}H${ranges[0][1]}`,
  });
  shape(plot, "path", { class: "rating", d: line(arc) });
  if (corners.length) shape(plot, "path", { class: "region", d: `${line(corners)}Z` });
  const [[left, right], [bottom, top]] = ranges;
  const frame = { x: left, y: top, width: right - left, height: bottom - top };
  const clipped = shape(plot, "svg", { ...frame, viewBox: Object.values(frame).join(" ") });
  for (const { kind, points } of curves) shape(clipped, "path", { class: `curve ${kind}`, d: line(points) });
  if (device.span) shape(plot, "path", { class: "envelope", d: line(envelopePoints(device)) });
  else
    shape(plot, "circle", { class: "setpoint", cx: x(device.q_kvar / divisor), cy: y(device.p_kw / divisor), r: 5.5 });
}

/** Returns the [P, Q] along a device's envelope, which follows its watt-var curve if it has one. */
function envelopePoints({ span, q_kvar, watt_var, s_max_kva }) {
  return watt_var ? between(scaled(watt_var, s_max_kva), span) : span.map((p) => [p, q_kvar]);
}

function reasons(model, device) {
  if (!device.in_service) return ["It is out of service, so it gets zero."];
  if (!device.bus.energised) return ["Its bus has no path to a source, so it gets zero."];
  if (device.span) return envelopeReasons(model, device);
  const left = `${quantity(device.curtailed_kw, "kW", 3)} (${percent(100 * device.share)})`;
  const price = device.ports?.length < 3 ? null : device.bus.price_p; // a bus's price is the mean of its phases'
  const isCause = ({ limit }) => causesAt(device).some((cause) => cause.element === device && cause.limit === limit);
  const others = device.limits.filter((limit) => !isCause(limit));
  const reached = new Intl.ListFormat("en").format(others.map(({ limit }) => limitName(limit)));
  const unlimited = device.s_max_kva == null && halfPlanes(device).length < 4;
  return [
    `It ${device.controllable === false ? "is expected to give" : "is set to"} ${power(device.p_kw, device.q_kvar)}.`,
    ...curveReasons(device),
    device.curtailed && `That leaves ${left} ${device.generates ? "unused" : "of its demand unserved"}.`,
    ...whyCurtailed(model, device),
    device.curtailed &&
      price != null &&
      `One more kW injected at its bus would ${price < 0 ? "cost" : "gain"} ` +
        `${significant(Math.abs(price))} in welfare elsewhere.`,
    holding(device),
    reached && `It ${causesAt(device).length ? "has also reached" : "is limited by"} its own ${reached}.`,
    unlimited && "Where it has no limit, the region goes on beyond the drawing.",
  ];
}

function holding({ capacity_kwh, energy_kwh }) {
  return capacity_kwh && `It holds ${quantity(energy_kwh, "kWh", 3)} of ${quantity(capacity_kwh, "kWh")} now.`;
}

function envelopeReasons(model, device) {
  return [
    `It may ${allowance(device)}, whatever the others do inside their envelopes.`,
    device.curtailed
      ? `That withholds ${quantity(device.curtailed_kw, "kW", 3)} of what it is able to do now.`
      : "That is all that it is able to do now.",
    ...whyCurtailed(model, device),
    holding(device),
  ];
}
