// Lists the facts about a bus or a branch, which are shown on hover and when it is chosen.

import { el, facts, name, named } from "../common/dom.js";
import {
  capital,
  count,
  fixed,
  kindOf,
  limitName,
  percent,
  perUnit,
  plusMinus,
  power,
  quantity,
  significant,
} from "../common/format.js";
import { allowance } from "../model/envelopes.js";
import { isVoltage } from "../model/grid.js";
import { LETTERS, isUnearthed, neutralOf, onPhase, phasesAt } from "../model/phases.js";
import { tapPosition } from "../tables/taps-panel.js";

const MOST_UNITS = 4;
const MOST_READINGS = 6;
const READINGS = { used: "Measured", rejected: "Rejected", unused: "Not used" };
const UNITS = { pu: "pu", kv: "kV", kw: "kW", kvar: "kvar", a: "A" };
const ENDS = { from: "from end", to: "to end", hv: "high side", lv: "low side" };

function title(element) {
  const { table, id } = element;
  return id == null ? "Open line end or inner point" : [capital(kindOf(table, id)), named(element)];
}

export function details(element) {
  const own = element.table === "buses" ? busFacts(element) : branchFacts(element);
  const sources = (element.units ?? []).filter((unit) => unit.table === "sources");
  const limits = [element, ...sources, ...(element.sites ?? [])]
    .flatMap((holder) => holder.limits)
    .concat((element.customers ?? []).flatMap((customer) => customer.limits.filter(isVoltage)).slice(0, MOST_UNITS))
    .map((limit) => [
      capital(limit.state),
      [
        limitName(limit.limit),
        (limit.element.ports || limit.table === "sites") && [" of ", name(limit.id)],
        `${onPhase(limit)}, ${quantity(limit.bound, limit.unit)}`,
        limit.margin != null && `, with a margin of ${quantity(limit.margin, limit.unit, 2)}`,
      ],
    ]);
  const [rejected, otherReadings] = [readingFacts(element, true), readingFacts(element, false)];
  return [el("p.subject", {}, title(element)), facts([...rejected, ...own, ...limits, ...otherReadings])];
}

/** Lists either the rejected readings at an element or the others. */
function readingFacts(element, rejected) {
  const own = (element.readings ?? []).filter(({ status }) => (status === "rejected") === rejected);
  const more = own.length - MOST_READINGS;
  return [
    ...own.slice(0, MOST_READINGS).map((reading) => [READINGS[reading.status], readingText(reading, element)]),
    ["And", more > 0 && count(more, "more reading")],
  ];
}

function readingText({ table, id, field, measured, phase }, element) {
  const words = field.split("_"); // such as measured_p_from_kw
  return [
    quantity(measured, UNITS[words.at(-1)]),
    phase && ` on phase\u00a0${phase}`,
    words.length > 3 && `, ${ENDS[words[2]]}`,
    table !== element.table && [` at ${kindOf(table, id)}`, name(id)],
  ];
}

function busFacts(bus) {
  const banded = bus.v_min_pu != null || bus.v_max_pu != null;
  const voltage = bus.vm_pu != null && perUnit(bus.vm_pu) + plusMinus(bus.vm_std_pu, "pu");
  const more = bus.units.length - MOST_UNITS;
  return [
    ["State", bus.energised === false && "de-energised: no path to a source"],
    ["State", bus.lacksFlow && "no power flow"],
    ...(bus.phased?.length ? phaseFacts(bus) : [["Voltage", voltage]]),
    ["Band", banded && `${significant(bus.v_min_pu ?? 0, 4)} to ${significant(bus.v_max_pu, 4)} pu`],
    ["Level", quantity(bus.vn_kv, "kV")],
    ["Load", (bus.load_kw || bus.load_kvar) && power(bus.load_kw, bus.load_kvar)],
    [bus.phased?.length > 1 ? "Mean price" : "Price", bus.price_p != null && `${significant(bus.price_p)} welfare/kW`],
    ...bus.units.slice(0, MOST_UNITS).map((unit) => [named(unit), unitFact(unit)]),
    ["And", more > 0 && count(more, "more device")],
    ["Sites", bus.sites?.slice(0, MOST_UNITS).map((site, index) => [index > 0 && ", ", named(site)])],
  ];
}

function phaseFacts(bus) {
  const { phased, fedFrom, unbalance_percent, unbalance_max_percent } = bus;
  const next = (node) => (isUnearthed(bus) ? LETTERS[(node % 3) + 1] : "");
  const label = (node) => (phased.length === 1 ? bus.phase : (LETTERS[node] ?? `node ${node}`) + next(node));
  const neutral = neutralOf(bus);
  const most = unbalance_max_percent ? `, of at most ${quantity(unbalance_max_percent, "%")}` : "";
  const voltage = ({ node, vm_pu, vm_std_pu }) =>
    `${label(node)}\u00a0${fixed(vm_pu, 3)}${plusMinus(vm_std_pu, "none")}`;
  return [
    ["Voltage", `${phased.map(voltage).join(", ")} pu`],
    ["Fed from", fedFrom && `phase ${LETTERS[fedFrom]}`],
    ["Neutral", neutral?.v_kv != null && `${fixed(1000 * neutral.v_kv, 1)} V to earth`],
    ["Unbalance", unbalance_percent != null && `${fixed(unbalance_percent, 2)}%${most}`],
  ];
}

function unitFact(unit) {
  if (!unit.in_service) return "out of service";
  const place = unit.phases ? ` on ${phasesAt(unit)}` : "";
  if (unit.span) return `may ${allowance(unit)}${place}`;
  const setpoint = (power(unit.p_kw, unit.q_kvar) ?? unit.kind) + place;
  return unit.curtailed
    ? `${setpoint}, ${percent(100 * unit.share)} ${unit.kind === "generator" ? "unused" : "curtailed"}`
    : setpoint;
}

function branchFacts(branch) {
  const { operation } = branch;
  const end = (bus) =>
    bus.id != null ? named(bus) : bus.beside ? ["an open end at ", named(bus.beside)] : "an open end or inner point";
  const currents = [branch.i_from_a ?? branch.i_hv_a, branch.i_to_a ?? branch.i_lv_a].filter((amps) => amps != null);
  const deviation = plusMinus(branch.loading_std_percent, "%");
  const beside = (branch.bank ?? []).filter((other) => other !== branch && other.id != null).slice(0, MOST_UNITS);
  return [
    ["From", branch.from && [end(branch.from), " to ", end(branch.to)]],
    ["Switching", operation && `${operation.closed ? "close" : "open"} it in step ${operation.step}`],
    ["State", branch.in_service === false && (operation || branch.table === "switches" ? "open" : "out of service")],
    ["Phases", branch.phases],
    ["Tap", branch.tap && `${tapPosition(branch.tap)}, a ratio of ${fixed(branch.tap.ratio, 5)}`],
    ["Loading", branch.loading_percent != null && percent(branch.loading_percent) + deviation + onPhase(branch)],
    ["Flow in", power(branch.p_from_kw ?? branch.p_hv_kw, branch.q_from_kvar ?? branch.q_hv_kvar)],
    ["Current", [...new Set(currents.map((amps) => quantity(amps, "A", 3)))].join(" and ")],
    ["Loss", quantity(branch.loss_kw, "kW", 3)],
    ["In parallel", beside.length > 0 && beside.map((other, index) => [index > 0 && ", ", named(other)])],
  ];
}
