// Compares a device's envelope with what the device is able to do, and describes it in words and as a bar.

import { quantity } from "../common/format.js";
import { gauge } from "../tables/gauge.js";

const WITHHELD_SHARE = 1e-3; // less than this is the solver's tolerance, not a decision

/**
 * Adds its envelope to a device. `span` is the envelope as [least, greatest] P, and `range` is the P that the device
 * could reach now, if that is known. The rest of the view treats the difference between the two as curtailment.
 */
export function addEnvelope(device, { export_kw, import_kw }, exact) {
  Object.assign(device, { export_kw, import_kw, span: [-import_kw, export_kw], curtailed_kw: null });
  device.rating = device.s_max_kva;
  if (!exact) return;
  const [least, most] = (device.range = device.in_service ? rangeOf(device) : [0, 0]);
  if (device.span[1] >= least && device.span[0] <= most)
    device.span = [Math.max(least, -import_kw), Math.min(most, export_kw)];
  device.rating ??= Math.max(-least, most);
  device.curtailed_kw = Math.max(0, most - export_kw) + Math.max(0, -least - import_kw);
  device.curtailed = device.curtailed_kw > Math.max(1e-3, WITHHELD_SHARE * (most - least));
}

/** Returns the [least, greatest] P that a device can reach at Q = 0. */
function rangeOf({ p_min_kw, p_max_kw, s_max_kva, cuts }) {
  const ends = (sign) => cuts.filter(([a]) => sign * a > 0).map(([a, , c]) => c / a);
  const [least, most] = [
    d3.max([p_min_kw, s_max_kva && -s_max_kva, ...ends(-1)]),
    d3.min([p_max_kw, s_max_kva, ...ends(1)]),
  ];
  return [least ?? 0, most ?? 0];
}

/** Rounds down, so that a limit is never shown as wider than it is. */
export const roundedDown = (value, digits) => Math.floor(value * 10 ** digits + 1e-6) / 10 ** digits;

function limitText(kw) {
  const digits = kw > 0 ? Math.min(3, 3 - Math.floor(Math.log10(kw))) : 0;
  return quantity(roundedDown(kw, digits), "kW", 4);
}

/** Describes an envelope as a phrase to follow "may", such as "export up to 5 kW". */
export function allowance({ export_kw, import_kw }) {
  const ways = [
    export_kw >= 1e-3 && `export up to ${limitText(export_kw)}`,
    import_kw >= 1e-3 && `import up to ${limitText(import_kw)}`,
  ];
  return ways.filter(Boolean).join(" and ") || "neither export nor import";
}

export function totalOf(devices) {
  const [export_kw, import_kw] = ["export_kw", "import_kw"].map((way) => d3.sum(devices, (device) => device[way]));
  return { export_kw, import_kw, exportText: limitText(export_kw), importText: limitText(import_kw) };
}

/** Draws an envelope as a bar from zero to the device's rating or, if `bothWays`, from minus the rating. */
export function envelopeBar(device, bothWays) {
  const { rating, range, span } = device;
  if (!rating) return null;
  return gauge([bothWays ? -rating : 0, rating], `May ${allowance(device)}, of ${quantity(rating, "kVA")}`, [
    range && ["able", ...range],
    ["allowed", ...span],
    ["origin", 0],
  ]);
}
