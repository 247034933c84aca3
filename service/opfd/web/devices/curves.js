// Draws a device's own curves and output steps, in its P-Q capability and against its voltage.

import { fixed, percent, perUnit, quantity } from "../common/format.js";
import { drawAxes, padded, plotArea, shape } from "../drawing/axes.js";

const NAMES = { volt_var: "volt-var", watt_var: "watt-var", volt_watt: "volt-watt" };
const FAR = 10; // in ratings, which is beyond any drawing

/** Returns a curve's value. It is linear between its points, and flat beyond them. */
function along(points, x) {
  return points.length > 1 ? d3.scaleLinear(...d3.transpose(points)).clamp(true)(x) : points[0][1];
}

/** Returns the points of a curve from `low` to `high`. */
export function between(points, [low, high]) {
  const xs = [low, ...points.map(([x]) => x).filter((x) => x > low && x < high), high];
  return xs.map((x) => [x, along(points, x)]);
}

export const scaled = (points, rating) => points.map((point) => point.map((share) => share * rating));

/** Returns the voltage that a device's curves follow, or null if it is not known. */
const sensed = (device) => (device.ports ? device.mean_vm_pu : device.bus.vm_pu) ?? null;

export const setsOwnQ = (device) => Boolean(device.volt_var || device.watt_var);
export const followsVoltage = (device) => Boolean(device.volt_var || device.volt_watt);

/**
 * Returns the lines to draw in the P-Q plane, each as {kind, label, points}, with [P, Q] in kW and kvar. A curve of the
 * voltage is a straight line there, at its value for the result's voltage.
 */
export function curveLines(device) {
  const { volt_var, watt_var, volt_watt, p_steps, s_max_kva, step, controllable } = device;
  const voltage = sensed(device);
  const line = (kind, label, points) => ({ kind, label, points: scaled(points, s_max_kva) });
  const level = (p) => [-FAR, FAR].map((q) => [p, q]);
  const upright = (q) => [-FAR, FAR].map((p) => [p, q]);
  const stepLine = (cap) => (cap === step ? ["step taken", "Chosen step"] : ["step", "Output step"]);
  return [
    ...(p_steps && controllable !== false ? p_steps.map((cap) => line(...stepLine(cap), level(cap))) : []),
    watt_var && line("watt-var", "Watt-var", between(watt_var, [-FAR, FAR])),
    volt_var && voltage && line("volt-var", `Volt-var at ${perUnit(voltage)}`, upright(along(volt_var, voltage))),
    volt_watt && voltage && line("volt-watt", `Volt-watt at ${perUnit(voltage)}`, level(along(volt_watt, voltage))),
  ].filter(Boolean);
}

/** Charts the curves of the voltage, with the device's operating point on each. */
export function drawVoltageCurves(box, device) {
  const voltage = sensed(device);
  const curves = [
    ["volt_watt", "P", device.p_kw],
    ["volt_var", "Q", device.q_kvar],
  ].flatMap(([field, letter, value]) => (device[field] ? { field, letter, share: value / device.s_max_kva } : []));
  const corners = curves.flatMap(({ field }) => device[field]);
  const shares = [0, ...corners.map(([, share]) => share), ...curves.map(({ share }) => share)];
  const [across, up] = plotArea(box);
  const x = d3.scaleLinear(padded(d3.extent([voltage, ...corners.map(([vm]) => vm)]), 0.12, 0.01), across);
  const y = d3.scaleLinear(padded(d3.extent(shares), 0.1, 0.05), up);
  const operating = curves.map(({ letter, share }) => `${letter} is ${percent(100 * share)} of the rating`);
  const [, plot] = drawAxes(
    box,
    `The device's curves of the voltage${voltage ? `. At ${perUnit(voltage)}, ${operating.join(" and ")}` : ""}`,
    { scale: x, label: "Voltage (pu)" },
    { scale: y, label: "Of the rating (%)", format: (share) => fixed(100 * share, 0) },
  );
  const line = d3.line(
    ([vm]) => x(vm),
    ([, share]) => y(share),
  );
  if (voltage) shape(plot, "path", { class: "zero", d: `M${x(voltage)},${up[0]}V${up[1]}` });
  for (const { field, letter } of curves) {
    const points = between(device[field], x.domain());
    shape(plot, "path", { class: `curve ${NAMES[field]}`, d: line(points) });
    const label = letter === "P" ? "Most P" : "Q";
    shape(plot, "text", { class: "remark", x: across[0] + 4, y: y(points[0][1]) + 13 }).text(label);
  }
  for (const { share } of voltage ? curves : [])
    shape(plot, "circle", { class: "operating", cx: x(voltage), cy: y(share), r: 4.5 });
}

/** Returns the sentences that say what a device's curves and steps do to its output. */
export function curveReasons(device) {
  const { volt_var, volt_watt, s_max_kva, step } = device;
  const voltage = sensed(device);
  const most = volt_watt && voltage && along(volt_watt, voltage);
  return [
    setsOwnQ(device) && `Its Q follows its ${volt_var ? NAMES.volt_var : NAMES.watt_var} curve.`,
    volt_watt &&
      voltage &&
      most < 1 &&
      `At ${perUnit(voltage)}, its volt-watt curve allows ${quantity(most * s_max_kva, "kW", 3)}.`,
    step != null && `Its cap is the step of ${percent(100 * step)}.`,
  ];
}
