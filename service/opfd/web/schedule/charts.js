// Chooses the series that time-plot.js draws. A chart that has nothing to show gives the reason in `missing`.

import { named } from "../common/dom.js";
import { commonBand } from "../model/grid.js";
import { envelopeSeries } from "./time-plot.js";

const column = ({ horizon }, field) => horizon.periods.map((period) => period[field]);
const constant = ({ horizon }, value) => horizon.periods.map(() => value);
const hasValues = ({ values }) => values?.some((value) => value != null);

/** Returns the sum of one schedule field over these devices, for each period. */
export function totals({ horizon }, devices, field) {
  return horizon.periods.map((_, index) => d3.sum(devices, (device) => device.schedule[field]?.[index]));
}

function chart(title, label, series, missing) {
  const given = series.filter((one) => one && hasValues(one));
  return { title, label, series: given, missing: given.every(({ style }) => style === "limit") && missing };
}

function powers(title, series) {
  const drawn = chart(title, "kW", series, "There is no power to show.");
  const isLarge = drawn.series.some(({ values }) => values.some((kw) => Math.abs(kw) >= 5000));
  return { ...drawn, domain: [0], ...(isLarge && { label: "MW", divisor: 1000 }) };
}

function envelope(model, devices) {
  return envelopeSeries(...["export_kw", "import_kw"].map((way) => totals(model, devices, way)));
}

export function powerChart(model) {
  const available = column(model, "available_kw");
  if (model.hasEnvelopes)
    return powers("Envelopes of all devices", [
      envelope(model, model.devices),
      { label: "Generation available", style: "second", values: available },
    ]);
  const delivered = column(model, "delivered_kw");
  return powers("Power", [
    { label: "Available", style: "unused", values: available, base: delivered },
    { label: "Delivered", style: "given", values: delivered, base: constant(model, 0) },
    model.batteries.length && {
      label: "From batteries",
      style: "third",
      values: totals(model, model.batteries, "p_kw"),
    },
    { label: "From upstream", style: "ink", values: column(model, "source_kw") },
  ]);
}

export function deviceChart(model, device) {
  if (!device) return chart("Device", "", [], "The grid has no controllable device.");
  const { p_kw, q_kvar, curtailed_kw } = device.schedule;
  const sign = device.kind === "load" || p_kw.some((kw) => kw < 0) ? -1 : 1;
  const wanted = p_kw.map((kw, index) => kw + sign * curtailed_kw[index]);
  const isCut = curtailed_kw.some((kw) => kw >= 1e-3);
  const drawn = powers(
    "The chosen device",
    model.hasEnvelopes
      ? [envelope(model, [device])]
      : [
          isCut && { label: sign > 0 ? "Available" : "Demand", style: "unused", values: wanted, base: p_kw },
          { label: "P", style: "given", values: p_kw, base: constant(model, 0) },
          { label: "Q", style: "ink", values: q_kvar },
        ],
  );
  const label = model.hasEnvelopes ? drawn.label : `${drawn.label}, ${drawn.label[0]}var`;
  return { ...drawn, label, heading: ["Device ", named(device)] };
}

export function priceChart(model) {
  const series = [{ label: "Price of power from upstream", style: "first", values: column(model, "price") }];
  return { ...chart("Price", "Per kWh", series, "No source is in service."), domain: [0] };
}

/** Charts the voltage range. The band is drawn only if all buses share it, since the extremes may be at any bus. */
export function voltageChart(model) {
  const fed = model.buses.filter((bus) => !bus.reference);
  const band = commonBand(fed);
  const isShared = !model.byPhase && fed.every((bus) => String(bus.band) === String(band));
  const series = [
    { label: "Highest", style: "second", values: column(model, "vm_max_pu") },
    { label: "Lowest", style: "first", values: column(model, "vm_min_pu") },
    ...band.map((edge) => isShared && { label: "Band", style: "limit", values: constant(model, edge) }),
  ];
  return chart("Voltage", "pu", series, "There are no voltages.");
}

export function loadingChart(model) {
  const series = [
    { label: "The most loaded branch", style: "third", values: column(model, "loading_percent") },
    { label: "Rating", style: "limit", values: constant(model, 100) },
  ];
  return { ...chart("Highest loading", "%", series, "No branch has both a rating and a flow."), domain: [0] };
}
