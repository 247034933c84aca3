// What there is to say of one bus or branch, on hover and when it is chosen.

import { el, facts, name } from "./dom.js";
import { TABLES, capital, count, limitName, percent, perUnit, power, quantity, significant } from "./format.js";

const MOST_UNITS = 4;

export function title(element) {
  return element.id == null ? "Open line end or inner point" : [`${capital(TABLES[element.table])} `, name(element.id)];
}

export function details(element) {
  const own = element.table === "buses" ? busFacts(element) : branchFacts(element);
  const limits = [element, ...(element.units ?? []).filter((unit) => unit.table === "sources")]
    .flatMap((holder) => holder.limits)
    .map((limit) => [capital(limit.state), `${limitName(limit.limit)}, ${quantity(limit.bound, limit.unit)}`]);
  return [el("p.subject", {}, title(element)), facts([...own, ...limits])];
}

function busFacts(bus) {
  const banded = bus.v_min_pu != null || bus.v_max_pu != null;
  const more = bus.units.length - MOST_UNITS;
  return [
    ["State", bus.energised === false && "dead: no path to a source"],
    ["Voltage", perUnit(bus.vm_pu)],
    ["Band", banded && `${significant(bus.v_min_pu ?? 0, 4)} to ${significant(bus.v_max_pu, 4)} pu`],
    ["Level", quantity(bus.vn_kv, "kV")],
    ["Load", (bus.load_kw || bus.load_kvar) && power(bus.load_kw, bus.load_kvar)],
    ["Price", bus.price_p != null && `${significant(bus.price_p)} welfare/kW`],
    ...bus.units.slice(0, MOST_UNITS).map((unit) => [name(unit.id), unitFact(unit)]),
    ["And", more > 0 && count(more, "more device")],
  ];
}

function unitFact(unit) {
  if (!unit.in_service) return "out of service";
  const setpoint = power(unit.p_kw, unit.q_kvar) ?? unit.kind;
  return unit.curtailed
    ? `${setpoint}, ${percent(100 * unit.share)} ${unit.kind === "generator" ? "unused" : "curtailed"}`
    : setpoint;
}

function branchFacts(branch) {
  const end = (bus) => (bus.id == null ? "an open end or inner point" : name(bus.id));
  const currents = [branch.i_from_a ?? branch.i_hv_a, branch.i_to_a ?? branch.i_lv_a].filter((amps) => amps != null);
  return [
    ["From", branch.from && [end(branch.from), " to ", end(branch.to)]],
    ["State", branch.in_service === false && "out of service"],
    ["Loading", percent(branch.loading_percent)],
    ["Flow in", power(branch.p_from_kw ?? branch.p_hv_kw, branch.q_from_kvar ?? branch.q_hv_kvar)],
    ["Current", [...new Set(currents.map((amps) => quantity(amps, "A", 3)))].join(" and ")],
    ["Loss", quantity(branch.loss_kw, "kW", 3)],
  ];
}
