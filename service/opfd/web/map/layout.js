// Decides where each bus is drawn. A layout is an [x, y] for each bus, in any unit, with y growing downwards.

const MOST_FOR_MESH = 800; // buses; the force simulation takes about a second there
const LONGEST_SERVICE = 6; // links
const OPEN_AT = 0.55; // the share of its length at which an open line is drawn to end

const located = (bus) => bus.x != null && bus.y != null;

/** Returns the [name, label] of each layout that suits this grid, the best first. */
export function layoutsFor({ buses, points, forest, byPhase }) {
  const places = new Set(buses.filter(located).map((bus) => `${bus.x} ${bus.y}`));
  const placed = buses.filter(byPhase ? isNearLocated : located).length;
  const coordinates = places.size > 1 && ["coordinates", "Coordinates"];
  const mapped = placed >= 0.8 * buses.length;
  const meshed = forest.loops > 0.08 * points.length && points.length <= MOST_FOR_MESH;
  return [
    mapped && coordinates,
    meshed && ["mesh", "Mesh"],
    ["tree", "Feeder tree"],
    !mapped && byPhase && coordinates,
  ].filter(Boolean);
}

/** Tells whether a bus is a few links from one with coordinates. A utility's map often omits the service drops. */
function isNearLocated(bus) {
  for (let links = 0; bus && links <= LONGEST_SERVICE; links++, bus = bus.parent) if (located(bus)) return true;
  return false;
}

export function layOut(model, layout) {
  return { coordinates: byCoordinates, mesh: asMesh, tree: asTree }[layout](model);
}

/**
 * Lays buses out by their coordinates. An open line end goes just short of the bus that it is cut off from, if that is
 * known. Any other point without coordinates goes next to a neighbour.
 */
function byCoordinates({ points, links, byPhase }) {
  const queue = points.filter(located);
  const places = points.map((bus) => (located(bus) ? [bus.x, -bus.y] : null));
  const [[left, right], [top, bottom]] = [d3.extent(queue, (bus) => bus.x), d3.extent(queue, (bus) => -bus.y)];
  const usual = d3.median(links, ({ from, to }) =>
    located(from) && located(to) ? Math.hypot(from.x - to.x, from.y - to.y) || null : null,
  );
  const step = Math.min(Math.max(right - left, bottom - top) / 50, byPhase && usual ? usual / 3 : Infinity);
  for (const bus of queue) {
    const [x, y] = places[bus.index];
    for (const other of bus.links.flatMap((link) => [link.from, link.to])) {
      if (places[other.index]) continue;
      places[other.index] = [x + step * Math.cos(other.index), y + step * Math.sin(other.index)];
      queue.push(other);
    }
  }
  for (const { index, beside, links: [line] } of points.filter((point) => point.beside)) {
    const [from, to] = [places[line.ends.find((end) => end !== index)], places[beside.index]];
    if (from && to) places[index] = d3.interpolateArray(from, to)(OPEN_AT);
  }
  let strays = 0;
  return places.map((place) => place ?? [left + step * (strays++ % 50), bottom + step * (2 + Math.floor(strays / 50))]);
}

/** Lays buses out as a tree. A feeder's longest run is one row, and its laterals hang below it, as high as they fit. */
function asTree({ points, forest }) {
  const places = new Array(points.length);
  const freeRow = new Int32Array(d3.max(points, (bus) => bus.depth) + 1);
  const starts = forest.roots.toReversed();
  while (starts.length) {
    const start = starts.pop();
    const row = d3.max(freeRow.subarray(start.depth, start.reach + 1));
    freeRow.fill(row + 1, Math.max(0, start.depth - 1), start.reach + 1);
    for (let bus = start; bus; bus = bus.children[0]) {
      places[bus.index] = [bus.depth, row];
      for (const side of bus.children.slice(1).reverse()) starts.push(side);
    }
  }
  return places;
}

function asMesh(model) {
  const nodes = asTree(model).map(([x, y]) => ({ x: 30 * x, y: 10 * y }));
  const links = model.links.map(({ ends: [source, target] }) => ({ source, target }));
  d3.forceSimulation(nodes)
    .force("links", d3.forceLink(links).distance(20).iterations(2))
    .force("apart", d3.forceManyBody().strength(-60))
    .force("x", d3.forceX().strength(0.02))
    .force("y", d3.forceY().strength(0.035))
    .stop()
    .tick(300);
  return nodes.map(({ x, y }) => [x, y]);
}
