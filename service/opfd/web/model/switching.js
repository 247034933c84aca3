// Carries out a result's switching operations on the grid's description, which has the states that were posted.

/**
 * Returns the description after the operations. A line or a switch that is operated has its `operation`, and an open
 * line end has the `beside_index` of the bus that it is cut off from. Open switches are added, as out of service.
 */
export function afterSwitching(description, operations) {
  if (!operations || !description.switchables) return description;
  const [buses, lines, switches] = ["buses", "lines", "switches"].map((table) =>
    description[table].map((row) => ({ ...row })),
  );
  const steps = new Map(operations.map(({ table, id, closed }, at) => [`${table}/${id}`, { step: at + 1, closed }]));
  const lineOf = d3.index(lines, (line) => line.id);
  const names = new Map(Object.entries(description.switch_names ?? {}));
  const couplings = d3.group(switches, ({ ends }) => String(d3.sort(ends)));

  for (const one of description.switchables) {
    const operation = steps.get(`${one.table}/${one.id}`);
    const closed = operation?.closed ?? one.closed;
    if (one.table === "lines") {
      setLine(Object.assign(lineOf.get(one.id), { operation }), one, closed, buses);
    } else {
      const posted = one.closed && couplings.get(String(d3.sort(one.ends)))?.pop();
      const link = { id: one.id, name: names.get(one.id), ends: one.ends, in_service: closed, operation };
      if (posted) Object.assign(posted, link);
      else switches.push(link);
    }
  }
  restoreSupply(buses, [...lines, ...switches, ...description.transformers]);
  return withoutUnusedPoints({ ...description, buses, lines, switches });
}

/** Opens or closes a line, unless it is in that state already. A line that is open at one end gets an inner point. */
function setLine(line, { ends, closed: posted, opens_at }, closed, buses) {
  if (closed) {
    for (const end of line.ends) if (!ends.includes(end)) buses[end].unused = true;
    Object.assign(line, { ends, in_service: true });
  } else if (posted && opens_at == null) {
    line.in_service = false;
  } else if (posted) {
    const { vn_kv, energised } = buses[ends[1 - opens_at]];
    line.ends = ends.with(opens_at, buses.push({ id: null, vn_kv, energised }) - 1);
  }
  for (const [side, end] of line.ends.entries()) if (!ends.includes(end)) buses[end].beside_index = ends[side];
}

/** Energises what the closed elements connect to a supply. No operation takes the supply from a bus. */
function restoreSupply(buses, links) {
  const working = links.filter((link) => link.in_service !== false);
  const endsOf = ({ ends, further_ends }) => ends.concat(further_ends ?? []);
  const linksAt = buses.map(() => []);
  for (const link of working) for (const end of endsOf(link)) linksAt[end].push(link);
  const queue = working.filter((link) => link.operation?.closed && link.ends.some((end) => buses[end].energised));
  for (const link of queue) {
    for (const end of endsOf(link).filter((end) => !buses[end].energised)) {
      buses[end].energised = true;
      queue.push(...linksAt[end]);
    }
  }
}

/** Removes the inner points at which lines used to be open, and renumbers the references to the others. */
function withoutUnusedPoints(grid) {
  const moved = d3.cumsum(grid.buses, (bus) => !bus.unused).map((count) => count - 1);
  const renumbered = (row) => ({
    ...row,
    ...(row.ends && { ends: row.ends.map((end) => moved[end]) }),
    ...(row.bus_index != null && { bus_index: moved[row.bus_index] }),
  });
  const tables = ["lines", "transformers", "switches", "sources", "devices"];
  return {
    ...grid,
    ...Object.fromEntries(tables.map((table) => [table, grid[table].map(renumbered)])),
    buses: grid.buses.filter((bus) => !bus.unused),
  };
}
