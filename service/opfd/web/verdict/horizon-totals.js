// Adds up the periods of a horizon for the verdict's sentence and figures.

import { capital, count, fixed, percent, quantity, shareOfAvailable, voltageSpan } from "../common/format.js";
import { allowance, totalOf } from "../model/envelopes.js";
import { energyOf, lengthOf, startOf, throughputOf } from "../model/horizon.js";
import { totals } from "../schedule/charts.js";

const kilowattHours = (value) => quantity(value, "kWh", 4);

function generated({ horizon }) {
  return ["available_kw", "delivered_kw"].map((field) => energyOf(horizon, (period) => period[field]));
}

/** Returns the least and the greatest sum of the devices' envelopes in any period. */
function narrowestAndWidest(model) {
  const [exports, imports] = ["export_kw", "import_kw"].map((way) => d3.extent(totals(model, model.devices, way)));
  return [0, 1].map((end) => totalOf([{ export_kw: exports[end], import_kw: imports[end] }]));
}

/** Returns the opening clause of the verdict for a horizon. */
export function overTheHorizon(model) {
  const lead = `Over ${lengthOf(model.horizon)}`;
  if (model.hasEnvelopes)
    return `${lead}, the devices together may ${allowance(narrowestAndWidest(model)[1])} at the widest`;
  const [available, delivered] = generated(model).map(kilowattHours);
  if (available === kilowattHours(0)) return `${lead}, no generation is available`;
  return `${lead}, generation delivers ${delivered === available ? "all" : delivered} of the ${available} available`;
}

function envelopeFigures(model) {
  const [least, most] = narrowestAndWidest(model);
  return [
    ["Export limits", most.exportText, `at most; at least ${least.exportText}`],
    most.import_kw > 0 && ["Import limits", most.importText, `at most; at least ${least.importText}`],
  ];
}

function energyFigures(model) {
  const { horizon, devices, batteries } = model;
  const [available, delivered] = generated(model);
  const curtailed = ({ schedule }) => energyOf(horizon, (_, index) => schedule.curtailed_kw[index]);
  const [taken, given] = [0, 1].map((way) => d3.sum(batteries, (battery) => throughputOf(horizon, battery)[way]));
  const cut = devices.filter((device) => device.generates && curtailed(device) >= 0.01).length;
  const unused = cut ? Math.max(0, available - delivered) : 0;
  return [
    ["Delivered", kilowattHours(delivered), shareOfAvailable(delivered, available)],
    [capital(model.unused), kilowattHours(unused), `at ${fixed(cut, 0)} of ${count(devices.length, "device")}`],
    batteries.length && ["Charged", kilowattHours(taken), `${kilowattHours(given)} discharged`],
  ];
}

/** Returns the main figures of a horizon, each as [label, value, remark]. */
export function horizonFigures(model) {
  const { horizon } = model;
  const peak = (field) => d3.greatest(horizon.periods, (period) => period[field] ?? undefined);
  const [highest, fullest] = [peak("vm_max_pu"), peak("loading_percent")];
  const low = d3.min(horizon.periods, (period) => period.vm_min_pu);
  return [
    ...(model.hasEnvelopes ? envelopeFigures(model) : energyFigures(model)),
    highest && ["Voltage", voltageSpan(low, highest.vm_max_pu), `over ${count(horizon.periods.length, "period")}`],
    fullest && ["Highest loading", percent(fullest.loading_percent), `from ${startOf(horizon, fullest.period)}`],
  ];
}
