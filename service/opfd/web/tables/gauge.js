// Draws a small bar in a table's cell.

import { el } from "../common/dom.js";

/** Draws a bar from `low` to `high`. Each part is [class, from, to], and one without `to` is drawn as a mark. */
export function gauge([low, high], label, parts) {
  const at = d3.scaleLinear([low, high], [0, 100]).clamp(true);
  const drawn = parts.filter(Boolean).map(([kind, from, to]) => {
    const part = el(`span.${kind}`);
    part.style.left = `${at(from)}%`;
    if (to != null) part.style.width = `${at(to) - at(from)}%`;
    return part;
  });
  return el("span.gauge", { role: "img", "aria-label": label, title: label }, drawn);
}
