// Adds the conductors of an unbalanced grid to its buses, with the voltage and the band of their customers.

export const LETTERS = { 1: "a", 2: "b", 3: "c" };
const EARTH = { v_kv: 0, va_deg: 0 };
const NUMBERS = { a: 1, b: 2, c: 3 };

/**
 * Gives each bus `nodes`, `phased` (those of them with a voltage in pu), `customers` and `fedFrom`, and narrows its
 * `band` to theirs. Gives each load and device `vm_pu`, and the `mean_vm_pu` that a device's curves follow.
 */
export function addPhases({ result, points, forest, loads, devices }) {
  const nodes = d3.group(result?.nodes ?? [], (node) => node.bus);
  for (const bus of points) {
    bus.nodes = nodes.get(bus.id) ?? [];
    bus.phased = bus.nodes.filter((node) => node.vm_pu != null);
    bus.customers = [];
  }
  for (const bus of forest.order) bus.fedFrom = singlePhaseSupply(bus) ?? bus.parent?.fedFrom;
  for (const customer of [...loads, ...devices].filter((one) => one.in_service)) {
    customer.bus.customers.push(customer);
    const across = customer.ports.map((port) => portVoltage(customer, port)).filter((vm) => vm != null);
    Object.assign(customer, { vm_pu: worstVoltage(customer, across), mean_vm_pu: d3.mean(across) });
    narrow(customer.bus, customer);
  }
}

/** Groups the links between the same two buses into a `bank`, such as three single-phase regulators. */
export function addBanks(links) {
  const banks = d3.group(links, ({ ends }) => String(d3.sort(ends)));
  for (const bank of banks.values()) for (const link of bank) link.bank = bank;
}

/** Returns the phase that feeds a bus through a single-phase transformer. All the bus's nodes are legs of it. */
function singlePhaseSupply({ uplink, parent }) {
  const bank = uplink?.bank.filter((link) => link.in_service) ?? [];
  const isSame = (link) => link.table === "transformers" && link.from === parent && link.phases === uplink.phases;
  return bank.length && bank.every(isSame) ? NUMBERS[uplink.phases] : undefined;
}

/** Returns the number of the phase that supplies this node of the bus. */
export const supplyOf = (bus, { node }) => bus.fedFrom ?? node;

/** Returns that of the voltages `across` a customer's ports which is furthest from the middle of its band. */
function worstVoltage({ v_min_pu, v_max_pu }, across) {
  const middle = v_max_pu == null ? 1 : (v_min_pu + v_max_pu) / 2;
  return d3.greatest(across, (vm) => Math.abs(vm - middle));
}

/** Returns the voltage across a port. It prefers a node's `vm_pu`, because only that has the meters' correction. */
function portVoltage({ bus, rated_kv, rated_pu }, port) {
  const [first, second] = port.map((number) => (number ? bus.nodes.find(({ node }) => node === number) : EARTH));
  if (first?.v_kv == null || second?.v_kv == null) return null;
  if (first.vm_pu != null && !isUnearthed(bus) && second === (neutralOf(bus) ?? EARTH)) return first.vm_pu / rated_pu;
  const [[a, b], [c, d]] = [first, second].map(({ v_kv, va_deg }) => d3.pointRadial((va_deg * Math.PI) / 180, v_kv));
  return Math.hypot(a - c, b - d) / rated_kv;
}

export const neutralOf = ({ nodes }) => nodes.find(({ node, vm_pu }) => node >= 4 && vm_pu == null);

/** Tells whether the bus's voltages are given between phases. */
export const isUnearthed = ({ phase }) => /^[abc]{2}$/.test(phase);

function narrow(bus, { v_min_pu, v_max_pu, rated_pu }) {
  const [low, high] = [v_min_pu, v_max_pu].map((edge) => edge && Number((edge * rated_pu).toFixed(4)));
  bus.band = [d3.max([bus.band[0], low]) ?? null, d3.min([bus.band[1], high]) ?? null];
}

/** Names an element's phases: "ab", or "ab, from c" behind a transformer on phase c. */
export function phasesAt(element, phases = element.phases) {
  const supply = LETTERS[(element?.bus ?? element?.from ?? element)?.fedFrom];
  return phases && supply && supply !== phases ? `${phases}, from ${supply}` : phases;
}

/** Returns a phrase such as " on phase a", for a limit or for a branch's most loaded conductor. */
export function onPhase(row) {
  if (row.phase === "n") return " on the neutral";
  return row.phase ? ` on phase\u00a0${phasesAt(row.element ?? row, row.phase)}` : "";
}

/** Returns the node of a bus at which a voltage limit is reached. */
export function nodeAt({ phased }, { phase, limit }) {
  const numbers = /^[abc]+$/.test(phase) ? [...phase].map((letter) => NUMBERS[letter]) : phase.split(".").map(Number);
  const named = phased.filter(({ node }) => numbers.includes(node));
  return (limit === "v_min" ? d3.least : d3.greatest)(named.length ? named : phased, (node) => node.vm_pu);
}
