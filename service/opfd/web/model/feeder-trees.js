// Finds the feeders, which are the trees that reach each bus from a source by the fewest branches.

const otherEnd = (link, bus) => (link.from === bus ? link.to : link.from);

/**
 * Gives each bus `parent`, `uplink`, `children` (the longest feeder first), `depth` in links, and `hops` and `ohms`
 * from its source. `loops` counts the links in service that no tree uses; parallel links count as one.
 */
export function growForest(points) {
  const order = [];
  const roots = [];

  function spread(starts) {
    let next = order.length;
    for (const bus of starts) {
      roots.push(bus);
      order.push(Object.assign(bus, { children: [], depth: 0, hops: 0, ohms: 0 }));
    }
    for (; next < order.length; next++) {
      for (const link of order[next].links) {
        if (link.in_service && !otherEnd(link, order[next]).children) order.push(adopt(order[next], link));
      }
    }
  }

  spread(points.filter((bus) => bus.reference));
  for (const bus of points) if (!bus.children) spread([bus]);

  for (const bus of order.toReversed()) {
    bus.children.sort((a, b) => b.reach - a.reach);
    bus.reach = bus.children[0]?.reach ?? bus.depth;
  }
  const closing = points.flatMap((bus) => bus.links).filter((link) => link.in_service && link.from !== link.to);
  const inService = new Set(closing.map((link) => link.bank ?? link)).size;
  return { roots, order, loops: inService - (points.length - roots.length) };
}

function adopt(parent, uplink) {
  const bus = otherEnd(uplink, parent);
  parent.children.push(bus);
  return Object.assign(bus, {
    parent,
    uplink,
    children: [],
    depth: parent.depth + 1,
    hops: parent.hops + (uplink.table === "switches" ? 0 : 1),
    ohms: parent.ohms + (uplink.table === "lines" ? uplink.impedance_ohm : 0),
  });
}

/** Returns the bus for an arrow key: left towards the source, right away from it, up and down across feeders. */
export function walk(forest, bus, key) {
  if (!bus) return forest.roots[0];
  if (key === "ArrowLeft") return bus.parent ?? bus;
  if (key === "ArrowRight") return bus.children[0] ?? bus;
  const peers = forest.order.filter((other) => other.depth === bus.depth);
  return peers.at((peers.indexOf(bus) + (key === "ArrowUp" ? -1 : 1)) % peers.length);
}
