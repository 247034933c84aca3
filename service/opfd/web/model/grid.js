// Joins a grid's description and a result into elements that know their neighbours, their state and their limits.

import { answerOf } from "../common/format.js";
import { addCauses } from "./curtailment.js";
import { addEnvelope } from "./envelopes.js";
import { growForest } from "./feeder-trees.js";
import { eachOnce, horizonOf } from "./horizon.js";
import { addMeters } from "./meters.js";
import { addBanks, addPhases } from "./phases.js";
import { addSites } from "./sites.js";
import { afterSwitching } from "./switching.js";

const GENERATING = ["pv", "wind", "generator"];
const CURTAILED_SHARE = 1e-3; // less than this is the solver's tolerance, not a decision
const SOLVED_IN = { devices: "setpoints", sites: "site_envelopes" }; // if the result has no table of that name
const NO_GRID = { buses: [], lines: [], transformers: [], switches: [], sources: [], devices: [] };

/**
 * Builds the model that the panels draw. Either `description` or `result` may be null. `exact` is false if the
 * description is of a later state than the result. Its wiring is then drawn, but not its capabilities. `margin` is the
 * solve's load_margin_percent, if that is known.
 */
export function buildModel({ description, result, exact = true, margin }) {
  const grid = afterSwitching(description ?? NO_GRID, result?.switching);
  const byKey = new Map();

  function join(table) {
    // A description has a row for each part of a load, so the result's totals do not belong in those rows.
    const rows = table === "loads" ? [] : (result?.[table] ?? result?.[SOLVED_IN[table]]);
    const solved = new Map(rows?.map((row) => [row.id, row]));
    return (description ? (grid[table] ?? []) : [...solved.values()]).map((row, index) => {
      const key = row.id == null ? `${table}#${index}` : `${table}/${row.id}`;
      const element = { ...row, ...solved.get(row.id), table, key, index, limits: [] };
      byKey.set(key, element);
      return element;
    });
  }

  const byPhase = Boolean(grid.loads);
  const points = join("buses").map((bus) =>
    Object.assign(bus, { links: [], units: [], band: [bus.v_min_pu ?? null, bus.v_max_pu ?? null] }),
  );
  const branches = [...join("lines"), ...join("transformers")];
  const switches = join("switches").map((link) => Object.assign(link, { in_service: link.in_service ?? true }));
  const links = [...switches, ...branches, ...branches.flatMap(furtherWindings)];
  const [sources, devices, loads] = [join("sources"), join("devices"), join("loads")];
  if (description) connect(points, links, [...sources, ...devices]);
  for (const point of points) point.beside = points[point.beside_index];
  for (const load of loads) load.bus = points[load.bus_index];
  if (byPhase) addBanks(links);
  const isExact = exact && Boolean(description);
  const envelopes = result?.envelopes && d3.index(result.envelopes, (row) => row.id);
  for (const device of devices) {
    if (envelopes) addEnvelope(device, envelopes.get(device.id), isExact);
    else addShares(device);
  }
  const horizon = horizonOf(result);
  for (const row of result?.schedule ?? []) byKey.get(`devices/${row.id}`).schedule = row;
  const sites = join("sites");
  addSites({ sites, result, points, byKey, exact: isExact });
  const limits = attachLimits(result, byKey);
  addCauses(result, byKey);

  const buses = points.filter((bus) => bus.id != null);
  const forest = growForest(points);
  if (byPhase) addPhases({ result, points, forest, loads, devices });
  const band = commonBand(buses);
  const withElement = (row) => ({ ...row, element: byKey.get(`${row.table}/${row.id}`) });
  const ranges = new Map(grid.taps?.map((row) => [row.id, isExact ? row : { ...row, posted: null }]));
  const taps = (result?.taps ?? []).map((row) => withElement({ ...ranges.get(row.id), ...row, table: "transformers" }));
  for (const tap of taps) if (tap.element) tap.element.tap = tap;
  const hasFlow = buses.some((bus) => bus.vm_pu != null);
  for (const bus of buses) bus.lacksFlow = hasFlow && bus.vm_pu == null && bus.energised !== false;
  return {
    description,
    result,
    exact: isExact,
    hasEnvelopes: Boolean(envelopes),
    margin: Number(margin),
    byPhase,
    byKey,
    points,
    buses,
    links,
    branches,
    devices,
    sites,
    metered: addMeters(result, byKey),
    operated: links.filter((link) => link.operation),
    batteries: devices.filter((device) => device.schedule?.energy_kwh),
    horizon,
    limits: limits.filter((limit) => !limit.period), // what is drawn, which is the first period
    ranked: horizon ? eachOnce(limits, horizon) : limits,
    errors: (result?.model_errors ?? []).map(withElement),
    taps,
    forest,
    // The colour scale's range. An OpenDSS script's voltage bases may be far from what its customers are rated for.
    band: byPhase && !(band[0] < 1 && band[1] > 1) ? [null, null] : band,
    unused: envelopes ? "withheld" : wordForUnused(devices),
    hasFlow,
    busesWithoutFlow: buses.filter((bus) => bus.lacksFlow).length,
  };
}

/** Returns the word for available power that is not used. A power station that is not needed is not "curtailed". */
function wordForUnused(devices) {
  return devices.length && devices.every((device) => device.kind === "generator") ? "unused" : "curtailed";
}

/** Returns a link for each winding of a transformer beyond the two that its `ends` name. */
function furtherWindings({ ends, further_ends, in_service, loading_percent }) {
  return (further_ends ?? []).map((end) => ({ table: "windings", ends: [ends[0], end], in_service, loading_percent }));
}

function connect(points, links, units) {
  for (const link of links) {
    [link.from, link.to] = link.ends.map((index) => points[index]);
    link.from.links.push(link);
    link.to.links.push(link);
  }
  for (const unit of units) {
    unit.bus = points[unit.bus_index];
    unit.bus.units.push(unit);
  }
}

function addShares(device) {
  if (device.p_kw == null) return;
  device.generates = device.kind ? GENERATING.includes(device.kind) : device.p_kw >= 0;
  if (device.kind === "storage" || (device.generates && device.p_max_kw === null && device.in_service)) return;
  device.available = device.p_kw + (device.generates ? device.curtailed_kw : -device.curtailed_kw);
  device.share = device.available ? Math.min(1, device.curtailed_kw / Math.abs(device.available)) : 0;
  device.curtailed = device.share > CURTAILED_SHARE && device.curtailed_kw >= 1e-3;
}

/**
 * Links the limits to their elements, and returns the violations, worst first, and then the binding limits. An
 * element's `mark` is the state of its first limit in the first period.
 */
function attachLimits(result, byKey) {
  const limits = [
    ...(result?.violations ?? []).map((limit) => ({ ...limit, state: "violated" })),
    ...(result?.binding ?? []).map((limit) => ({ ...limit, state: "binding" })),
  ];
  for (const limit of limits) {
    limit.element = byKey.get(`${limit.table}/${limit.id}`);
    if (!limit.element || limit.period) continue;
    limit.element.limits.push(limit);
    limit.element.mark ??= limit.state;
  }
  // A device at the power that it has available is the normal case, not a tight spot of the grid.
  return limits.filter((limit) => limit.state === "violated" || limit.table !== "devices" || isVoltage(limit));
}

export const hasSource = (bus) => bus.units.some((unit) => unit.table === "sources");
export const isVoltage = ({ limit }) => limit === "v_min" || limit === "v_max";

/**
 * Returns the voltage band [low, high] that most of these buses have, with null for a missing edge. In an unbalanced
 * grid, most buses have no band at all, and those do not count.
 */
export function commonBand(buses) {
  const banded = buses.filter((bus) => !bus.customers || bus.band.some((edge) => edge != null));
  const groups = d3.group(banded, (bus) => String(bus.band)).values();
  return d3.greatest(groups, (group) => group.length)?.[0].band ?? [null, null];
}

/** Says why there is no full result, or returns null if there is one. A network may keep only its setpoints. */
export function whyNoRecord({ result }) {
  if (!result) return "There is no result yet.";
  return result.history ? null : `Only the ${answerOf(result)} of this solve are still kept.`;
}

/** Says why there are no devices to show, or returns null if there are some. */
export function whyNoDevices({ result, devices }) {
  if (!result) return whyNoRecord({ result });
  return devices.length ? null : "The grid has no controllable device.";
}

/** Says why there are no voltages and flows to show, or returns null if there are some. */
export function whyNoFlow({ result, hasFlow }) {
  if (!result?.history) return whyNoRecord({ result });
  if (!result.buses)
    return `This solve was asked for ${answerOf(result)} only, so it has no voltages, flows or binding limits.`;
  return hasFlow ? null : "There are no voltages or flows, because no power flow was found.";
}
