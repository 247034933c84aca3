// Says what differs between two solves of one file: its options, its content, and the main figures of the result.

import { OPTIONS, valueLabel } from "../api/options.js";
import { el, name } from "../common/dom.js";
import { answerOf, count, perUnit, percent, quantity } from "../common/format.js";
import { energyOf, horizonOf, startOf } from "../model/horizon.js";
import { headlineOf } from "../verdict/headline.js";

const NOTICEABLE_KW = 0.005;

const over = (tables, field) => tables.flatMap((rows) => rows ?? []).map((row) => row[field]);
const voltages = ({ periods, nodes, buses }, field) =>
  periods ? over([periods], field) : over([nodes ?? buses], "vm_pu");
const loadings = ({ periods, lines, transformers }) =>
  over(periods ? [periods] : [lines, transformers], "loading_percent");

/** Returns a row for each device, in which each of these fields is a list with a value for each period. */
function byPeriod(result, fields) {
  const asLists = (row) => ({ id: row.id, ...Object.fromEntries(fields.map((field) => [field, [row[field]]])) });
  return result.schedule ?? (result.envelopes ?? result.setpoints).map(asLists);
}

/** Adds up a power over the devices. With a horizon, it returns the energy. */
function total(result, field) {
  const horizon = horizonOf(result);
  const rows = byPeriod(result, [field]);
  const inPeriod = (_, index) => d3.sum(rows, (row) => row[field][index]);
  return horizon ? quantity(energyOf(horizon, inPeriod), "kWh", 3) : quantity(inPeriod(null, 0), "kW", 3);
}

const FIGURES = {
  Verdict: (result) => headlineOf(result).words,
  Curtailed: (result) => !result.envelopes && total(result, "curtailed_kw"),
  "Export allowed": (result) => result.envelopes && total(result, "export_kw"),
  "Import allowed": (result) => result.envelopes && total(result, "import_kw"),
  "Voltage up to": (result) => perUnit(d3.max(voltages(result, "vm_max_pu"))),
  "Voltage down to": (result) => perUnit(d3.min(voltages(result, "vm_min_pu"))),
  "Loading up to": (result) => percent(d3.max(loadings(result))),
  Violations: (result) => String(result.violations.length),
};

const areEqual = (one, other) => one.length === other.length && one.every((byte, at) => byte === other[at]);
const change = (label, from, to) => from && to && from !== to && `${label}: ${from} → ${to}`;
const sentence = (heading, parts) => el("span", {}, el("b", {}, heading), " ", parts);
const listed = (changes) => changes.filter(Boolean).join(" · ");

/** Returns the lines that compare two solves, each of which is {options, result, bytes}. */
export function changesBetween(before, after) {
  const ofOptions = OPTIONS.map((option) =>
    change(option.label, ...[before, after].map(({ options }) => valueLabel(option, options[option.name]))),
  );
  const isEdited = !areEqual(before.bytes, after.bytes);
  const causes = listed([isEdited && "The file's content", ...ofOptions]);
  const figures = listed(
    Object.entries(FIGURES).map(([label, of]) => change(label, of(before.result), of(after.result))),
  );
  const moved = movedDevices(before.result, after.result);
  const heading = after.result.periods ? "Effect over the horizon" : "Effect";
  return [
    sentence("Changed", causes || "Neither the file nor an option."),
    sentence(heading, figures || moved ? [figures, figures && moved && " · ", moved] : "None on the main figures."),
  ];
}

/** Says how many setpoints or envelopes have changed, and names the one that has changed most. */
function movedDevices(before, after) {
  if (answerOf(before) !== answerOf(after) || before.periods?.length !== after.periods?.length) return null;
  const fields = after.envelopes ? ["export_kw", "import_kw"] : ["p_kw", "q_kvar"];
  const earlier = new Map(byPeriod(before, fields).map((row) => [row.id, row]));
  const movesOf = ({ id, ...row }, field) =>
    row[field].map((to, period) => ({ id, field, period, from: earlier.get(id)?.[field][period], to }));
  const moves = byPeriod(after, fields)
    .flatMap((row) => fields.flatMap((field) => movesOf(row, field)))
    .filter(({ from, to }) => Math.abs(to - from) >= NOTICEABLE_KW);
  const most = d3.greatest(moves, ({ from, to }) => Math.abs(to - from));
  if (!most) return null;
  const shown = (value) => quantity(value, most.field === "q_kvar" ? "kvar" : "kW", 3);
  const devices = count(new Set(moves.map(({ id }) => id)).size, "device");
  const when = after.periods ? ` from ${startOf(horizonOf(after), most.period)}` : "";
  return [`${devices} changed, most of all `, name(most.id), `${when}: ${shown(most.from)} → ${shown(most.to)}`];
}
