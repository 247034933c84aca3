// Handles hovering, clicks and the arrow keys on a drawing of buses, and the keys on a chart over time.

import { el, fill } from "../common/dom.js";
import { walk } from "../model/feeder-trees.js";
import { details } from "./element-facts.js";

const REACH_PX = 14;
const PERIOD_KEYS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -12, PageDown: 12, Home: -Infinity, End: Infinity };

/** Returns a listener for the keys that step through the periods. It calls `move` with the number of periods. */
export const periodKeys = (move) => (event) => {
  if (!PERIOD_KEYS[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  move(PERIOD_KEYS[event.key]);
};

/** Returns the element that is nearest by `distance`, or null if none is within reach. */
export function nearest(elements, distance) {
  const found = d3.least(elements, distance);
  return found && distance(found) <= REACH_PX ? found : null;
}

/** Makes a canvas interactive. `find` gives the element at a point. The returned `refresh` updates an open tooltip. */
export function explore(canvas, state, find) {
  const tooltip = el("div.tooltip", { role: "tooltip", hidden: true });
  let pointer = null;

  function hover(event) {
    pointer = event;
    const element = event && !event.buttons ? find(d3.pointer(event, canvas)) : null;
    tooltip.hidden = !element;
    canvas.classList.toggle("pointing", Boolean(element));
    if (element) place(fill(tooltip, details(element)), event);
  }

  canvas.addEventListener("pointermove", hover);
  canvas.addEventListener("pointerleave", () => hover(null));
  canvas.addEventListener("click", (event) => state.choose(find(d3.pointer(event))));
  canvas.addEventListener("keydown", (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key === "Escape") state.choose(null);
    else if (event.key.startsWith("Arrow")) state.choose(step(state, event));
    else return;
    hover(null);
    event.preventDefault();
  });
  return { tooltip, refresh: () => hover(pointer) };
}

/** Returns the element that an arrow key leads to. With Shift, the arrows cycle through the branches at the bus. */
function step({ model, chosen }, { key, shiftKey }) {
  const bus = chosen?.table === "buses" ? chosen : (chosen?.pivot ?? chosen?.to);
  const branches = bus?.links.filter((link) => link.id != null) ?? [];
  if (!shiftKey || !branches.length) return walk(model.forest, bus, key);
  return Object.assign(branches[(branches.indexOf(chosen) + 1) % branches.length], { pivot: bus });
}

function place(tooltip, { clientX, clientY }) {
  const { clientWidth, clientHeight } = document.documentElement;
  const beside = (at, size, room) => `${Math.max(4, at + size + 20 > room ? at - size - 14 : at + 14)}px`;
  tooltip.style.left = beside(clientX, tooltip.offsetWidth, clientWidth);
  tooltip.style.top = beside(clientY, tooltip.offsetHeight, clientHeight);
}
