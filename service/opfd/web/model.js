// Joins a description and a result into elements that know their neighbours, their state and their limits.

import { growForest } from "./forest.js";

const GENERATING = ["pv", "wind", "generator"];
const CURTAILED_SHARE = 1e-3; // less than this is the solver's tolerance, not a decision
const NO_GRID = { buses: [], lines: [], transformers: [], switches: [], sources: [], devices: [] };

/**
 * Either part may be null. `exact` is false where the description is of a later state than the result: its wiring
 * is then drawn, but not its capabilities.
 */
export function buildModel({ description, result, exact = true }) {
  const grid = description ?? NO_GRID;
  const byKey = new Map();

  function join(table) {
    const solved = new Map(result?.[table === "devices" ? "setpoints" : table]?.map((row) => [row.id, row]));
    return (description ? grid[table] : [...solved.values()]).map((row, index) => {
      const key = row.id == null ? `${table}#${index}` : `${table}/${row.id}`;
      const element = { ...row, ...solved.get(row.id), table, key, index, limits: [] };
      byKey.set(key, element);
      return element;
    });
  }

  const points = join("buses").map((bus) => Object.assign(bus, { links: [], units: [] }));
  const branches = [...join("lines"), ...join("transformers")];
  const links = [...join("switches").map((link) => Object.assign(link, { in_service: true })), ...branches];
  const [sources, devices] = [join("sources"), join("devices")];
  if (description) connect(points, links, [...sources, ...devices]);
  devices.forEach(addShares);

  const buses = points.filter((bus) => bus.id != null);
  return {
    description,
    result,
    exact: exact && Boolean(description),
    byKey,
    points,
    buses,
    links,
    branches,
    sources,
    devices,
    limits: attachLimits(result, byKey),
    errors: (result?.model_errors ?? []).map((row) => ({ ...row, element: byKey.get(`${row.table}/${row.id}`) })),
    forest: growForest(points),
    band: commonBand(buses),
    // A power station that is not needed is not curtailed.
    unused: devices.length && devices.every((device) => device.kind === "generator") ? "unused" : "curtailed",
    hasFlow: buses.some((bus) => bus.vm_pu != null),
  };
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

/** Violations, worst first, and then what binds. An element's `mark` is the first of its own. */
function attachLimits(result, byKey) {
  const limits = [
    ...(result?.violations ?? []).map((limit) => ({ ...limit, state: "violated" })),
    ...(result?.binding ?? []).map((limit) => ({ ...limit, state: "binding" })),
  ];
  for (const limit of limits) {
    limit.element = byKey.get(`${limit.table}/${limit.id}`);
    if (!limit.element) continue;
    limit.element.limits.push(limit);
    limit.element.mark ??= limit.state;
  }
  // A device at the power that it has available is the normal case, not a tight spot of the grid.
  return limits.filter((limit) => limit.state === "violated" || limit.table !== "devices");
}

/** The [low, high] that most of these buses have; an edge that they lack is null. */
export function commonBand(buses) {
  const groups = d3.group(buses, (bus) => `${bus.v_min_pu} ${bus.v_max_pu}`).values();
  const [bus] = d3.greatest(groups, (group) => group.length) ?? [];
  return [bus?.v_min_pu ?? null, bus?.v_max_pu ?? null];
}

/** Why there is no result, or no more of it than a stored network's latest setpoints; else null. */
export function whyNoRecord({ result }) {
  if (!result) return "There is no result yet.";
  return result.history ? null : "Only the setpoints of this solve are still kept.";
}

/** Why there are no voltages and flows to show, or null if there are. */
export function whyNoFlow({ result, hasFlow }) {
  if (!result?.history) return whyNoRecord({ result });
  if (!result.buses) return "This solve was asked for setpoints only, so it has no voltages, flows or binding limits.";
  return hasFlow ? null : "There are no voltages or flows, because no power flow was found.";
}
