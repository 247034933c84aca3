// Joins the sites to their buses, their devices and their envelopes.

/**
 * Gives each site its `bus` and `units`, and with envelopes its `export_kw`, `import_kw` and `schedule`. Its `contract`
 * has the maxima and guarantees by period, and is null if those at the time of the result are not known.
 */
export function addSites({ sites, result, points, byKey, exact }) {
  const [envelopes, schedules] = [result?.site_envelopes, result?.site_schedule].map((rows) =>
    d3.index(rows ?? [], (row) => row.id),
  );
  for (const site of sites) {
    const { export_max_kw, import_max_kw, export_min_kw, import_min_kw } = site;
    Object.assign(site, envelopes.get(site.id), {
      bus: points[site.bus_index],
      units: (site.devices ?? []).map((id) => byKey.get(`devices/${id}`)),
      schedule: schedules.get(site.id),
      contract: exact ? { export_max_kw, import_max_kw, export_min_kw, import_min_kw } : null,
    });
    if (site.bus) (site.bus.sites ??= []).push(site);
    for (const device of site.units) device.site = site;
  }
}

/** Returns the site that goes with a chosen element: itself, its device's, or the first at its bus. */
export const siteOf = (element, device) =>
  element?.table === "sites" ? element : (device?.site ?? element?.sites?.[0]);
