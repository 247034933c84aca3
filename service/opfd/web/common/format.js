// Formats numbers, times and the names of elements and limits as text.

export const NOTHING = "–";

const OPENDSS_ID = /^(line|transformer|load|pvsystem|generator|vsource)\./;

const TABLES = {
  buses: "bus",
  lines: "line",
  transformers: "transformer",
  sources: "source",
  devices: "device",
  loads: "load",
  sites: "site",
  switches: "switch",
};

export const KINDS = { pv: "PV", wind: "Wind", generator: "Generator", storage: "Storage", load: "Load" };

const LIMITS = {
  v_min: "lower voltage limit",
  v_max: "upper voltage limit",
  ampacity: "current limit",
  apparent_power: "power rating",
  angle_min: "lower angle limit",
  angle_max: "upper angle limit",
  p_min: "lower P limit",
  p_max: "upper P limit",
  q_min: "lower Q limit",
  q_max: "upper Q limit",
  s_max: "rating",
  pf_min: "power factor limit",
  capability_curve: "capability curve",
  curve: "own curve",
  step: "output step",
  unbalance: "unbalance limit",
  energy_min: "minimum energy",
  energy_max: "capacity",
  energy_end: "end energy",
  export_max: "export limit",
  import_max: "import limit",
  export_min: "guaranteed export",
  import_min: "guaranteed import",
  power_balance: "power balance",
};

/** Returns the word to put before an id, such as "bus ". An OpenDSS id, such as "load.mill", needs none. */
export const kindOf = (table, id) => (OPENDSS_ID.test(id) && table !== "buses" ? "" : `${TABLES[table]} `);
export const limitName = (limit) => LIMITS[limit] ?? limit;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const spaced = (code) => code.replaceAll("_", " ");
export const fixed = (value, digits) => (value == null ? NOTHING : d3.format(`,.${digits}f`)(value));
export const percent = (value) => (value == null ? null : `${fixed(value, value > 99 && value < 101 ? 1 : 0)}%`);
export const perUnit = (value) => (value == null ? null : `${fixed(value, 3)} pu`);
export const voltageSpan = (low, high) => `${fixed(low, 3)}–${fixed(high, 3)} pu`;
export const shareOfAvailable = (part, whole) => whole > 0 && `${percent((100 * part) / whole)} of available`;
export const signed = (steps) => (steps ? d3.format("+.2~f")(steps) : "0");
export const isState = (result) => result?.goal === "state";
export const answerOf = (result) => (isState(result) ? "outputs" : result?.envelopes ? "envelopes" : "setpoints");
export const count = (number, one, many = `${one}s`) => `${fixed(number, 0)} ${number === 1 ? one : many}`;

export function significant(value, digits = 3) {
  if (value == null) return NOTHING;
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e9)) return d3.format(`.${digits - 1}~e`)(value);
  return size >= 10 ** digits ? fixed(value, 0) : d3.format(`,.${digits}~r`)(value);
}

/** Formats a value with its unit. Large values in kW, kvar, kVA and kWh are shown in MW, Mvar, MVA and MWh. */
export function quantity(value, unit, digits = 4) {
  if (value == null) return null;
  if (["kW", "kvar", "kVA", "kWh"].includes(unit)) {
    if (Math.abs(value) >= (unit === "kWh" ? 1e4 : 1000))
      return `${significant(value / 1000, digits)}\u00a0M${unit.slice(1)}`;
    return `${significant(Math.round(value * 1000) / 1000, digits)}\u00a0${unit}`;
  }
  return significant(value, digits) + ({ none: "", degree: "°", "%": "%" }[unit] ?? `\u00a0${unit}`);
}

/**
 * Returns a phrase such as "1.053 pu of its bus" for the voltage limit of a load or device, which is in per unit of its
 * own rated voltage. Returns null for other limits, and where the two bases are the same.
 */
export function onBusBase({ unit, bound, element }) {
  const differs = unit === "pu" && Math.abs(element?.rated_pu - 1) >= 5e-4;
  return differs ? `${fixed(bound * element.rated_pu, 3)}\u00a0pu of its bus` : null;
}

/** Formats a standard deviation to follow its value, or returns "" if the value is certain. */
export const plusMinus = (deviation, unit) => (deviation > 0 ? ` ±\u00a0${quantity(deviation, unit, 2)}` : "");

export function power(p, q) {
  return p == null ? null : `${quantity(p, "kW", 3)}, ${quantity(q, "kvar", 3)}`;
}

export function duration(ms) {
  return ms < 1000 ? `${significant(ms, 2)} ms` : `${significant(ms / 1000, 2)} s`;
}

/** Parses a timestamp as the service does, so a time without a zone is in UTC. */
export function dateOf(timestamp) {
  const text = (timestamp ?? "").trim().toUpperCase().replace(" ", "T");
  return new Date(/T[\d:.]+$/.test(text) ? `${text}Z` : text);
}

/** Formats a timestamp in the reader's time zone, and names that zone. */
export function moment(text) {
  const date = dateOf(text);
  return Number.isNaN(date.getTime()) ? text : date.toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });
}
