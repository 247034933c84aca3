// Says what differs between two solves of one file: its options, its content, and the main figures of the result.

import { OPTIONS, valueLabel } from "../api/options.js";
import { el, name } from "../common/dom.js";
import { answerOf, count, perUnit, percent, quantity } from "../common/format.js";
import { headlineOf } from "../verdict/headline.js";

const NOTICEABLE_KW = 0.005;

const over = (tables, field) => tables.flatMap((rows) => rows ?? []).map((row) => row[field]);
const voltages = (result) => over([result.nodes ?? result.buses], "vm_pu");
const loadings = (result) => over([result.lines, result.transformers], "loading_percent");
const total = (rows, field) => rows && quantity(d3.sum(over([rows], field)), "kW", 3);

const FIGURES = {
  Verdict: (result) => headlineOf(result).words,
  Curtailed: (result) => !result.envelopes && total(result.setpoints, "curtailed_kw"),
  "Export allowed": (result) => total(result.envelopes, "export_kw"),
  "Import allowed": (result) => total(result.envelopes, "import_kw"),
  "Voltage up to": (result) => perUnit(d3.max(voltages(result))),
  "Voltage down to": (result) => perUnit(d3.min(voltages(result))),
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
  const heading = before.result.periods || after.result.periods ? "Effect in the first period" : "Effect";
  return [
    sentence("Changed", causes || "Neither the file nor an option."),
    sentence(heading, figures || moved ? [figures, figures && moved && " · ", moved] : "None on the main figures."),
  ];
}

/** Says how many setpoints or envelopes have changed, and names the one that has changed most. */
function movedDevices(before, after) {
  if (answerOf(before) !== answerOf(after)) return null;
  const [table, ...fields] = after.envelopes
    ? ["envelopes", "export_kw", "import_kw"]
    : ["setpoints", "p_kw", "q_kvar"];
  const earlier = new Map(before[table].map((row) => [row.id, row]));
  const moves = after[table]
    .filter(({ id }) => earlier.has(id))
    .flatMap((row) => fields.map((field) => ({ id: row.id, field, from: earlier.get(row.id)[field], to: row[field] })))
    .filter(({ from, to }) => Math.abs(to - from) >= NOTICEABLE_KW);
  const most = d3.greatest(moves, ({ from, to }) => Math.abs(to - from));
  if (!most) return null;
  const shown = (value) => quantity(value, most.field === "q_kvar" ? "kvar" : "kW", 3);
  const devices = count(new Set(moves.map(({ id }) => id)).size, "device");
  return [`${devices} changed, most of all `, name(most.id), `: ${shown(most.from)} → ${shown(most.to)}`];
}
