// Attaches the measured values of a result to the buses and branches at which they are drawn.

const WORST_FIRST = ["rejected", "used", "unused"];

/**
 * Gives each metered bus and branch its `readings`, the rejected ones first, and returns those elements. The meter of a
 * load, a device, a source or a site is at its bus.
 */
export function addMeters(result, byKey) {
  const posted = result?.meters ?? [];
  const isPosted = new Set(posted.map(({ table, id }) => `${table}/${id}`));
  // The meter of an earlier post may still correct the model.
  const earlier = (result?.model_errors ?? []).filter(({ table, id }) => !isPosted.has(`${table}/${id}`));
  const readings = [...posted, ...earlier.map((error) => ({ ...error, status: "used" }))];
  const metered = new Set();
  for (const reading of d3.sort(readings, ({ status }) => WORST_FIRST.indexOf(status))) {
    const element = byKey.get(reading.bus == null ? `${reading.table}/${reading.id}` : `buses/${reading.bus}`);
    const place = element?.ends || element?.table === "buses" ? element : element?.bus;
    if (!place) continue;
    (place.readings ??= []).push(reading);
    metered.add(place);
  }
  return [...metered];
}

/** Returns the status that an element's meter is drawn with, which is that of its worst reading. */
export const meterStatus = ({ readings }) => readings[0].status;
