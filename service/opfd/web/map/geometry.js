// Finds where a bus or a link lies on the screen.

/** Returns the corners of a link on the screen. In a tree, a lateral leaves its feeder at a right angle. */
export function pathOf(link, { at, squared }) {
  const [from, to] = [at[link.from.index], at[link.to.index]];
  const feeds = ({ uplink }) => uplink === link || link.bank?.includes(uplink);
  if (squared && feeds(link.to)) return [from, [from[0], to[1]], to];
  if (squared && feeds(link.from)) return [to, [to[0], from[1]], from];
  return [from, to];
}

/** Returns the point that stands for a bus, a branch, a source or a device. */
export function spotOf(element, scene) {
  if (!element.ends) return scene.at[(element.bus ?? element).index];
  return d3.interpolateArray(...pathOf(element, scene).slice(-2))(0.5);
}

/** Returns the point at this share of the way from a link's from end to its to end. */
export function pointAlong(link, scene, share) {
  const path = pathOf(link, scene);
  const corners = path[0] === scene.at[link.from.index] ? path : path.toReversed();
  const lengths = d3.cumsum([0, ...d3.pairs(corners, ([x0, y0], [x1, y1]) => Math.hypot(x1 - x0, y1 - y0))]);
  return [...d3.scaleLinear(lengths, corners)(share * lengths.at(-1))];
}
