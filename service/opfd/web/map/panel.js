// Shows the map of the grid, with its zoom, its search, its legend and the facts about the chosen element.

import { button, el, fill, offer, panel } from "../common/dom.js";
import { capital, significant } from "../common/format.js";
import { loadingColour, loadingWidth, penFor, voltageScale } from "../drawing/canvas.js";
import { details } from "../drawing/element-facts.js";
import { rampKey, symbolKey } from "../drawing/legend.js";
import { explore, nearest } from "../drawing/pointer-and-keys.js";
import { hasSource } from "../model/grid.js";
import { drawGrid, isOpenEnd } from "./drawing.js";
import { pathOf, spotOf } from "./geometry.js";
import { layOut, layoutsFor } from "./layout.js";
import { markKeys } from "./marks.js";

const MARGIN = 34;
const MOST_STRETCH = 1.8; // of one axis against the other, to fill the panel
const WIDEST_STEP = 110; // px between neighbours in a tree
const HINT =
  "Hover or click for details. Drag to pan, Ctrl + wheel to zoom. By keyboard, the arrows walk the feeders, " +
  "Shift + arrow goes round a bus's branches, and +, − and 0 zoom.";

export function mapPanel(state) {
  const canvas = el("canvas", {
    tabindex: 0,
    role: "application",
    "aria-label": `The grid. ${HINT}`,
    keydown: zoomByKey,
  });
  const layout = el("select", { "aria-label": "Layout", change: render });
  const search = el("input", { type: "search", placeholder: "Find an id", "aria-label": "Find an id" });
  search.addEventListener("keydown", find);
  search.addEventListener("input", () => (searches = 0));
  const [legend, chosen] = [el("ul.legend"), el("div.chosen", { "aria-live": "polite" })];
  const zoomKeys = { "+": () => zoomBy(1.8), "=": () => zoomBy(1.8), "-": () => zoomBy(1 / 1.8), 0: fit };
  const zoomButtons = el(
    "div.joined",
    {},
    button("+", zoomKeys["+"], { "aria-label": "Zoom in" }),
    button("−", zoomKeys["-"], { "aria-label": "Zoom out" }),
    button("Fit", fit),
  );
  const { tooltip, refresh } = explore(canvas, state, elementAt);
  const stage = el("div.stage", {}, canvas, tooltip);
  const { node, explain } = panel("grid", "Grid", [search, layout, zoomButtons], stage, legend, chosen);

  let places, arranged, wiring, scene, frame, followed;
  let [searches, meters] = [0, []];
  const zoom = d3.zoom().scaleExtent([1, 2000]).filter(mayZoom).on("zoom", drawSoon);
  zoom.wheelDelta(
    (event) => -Math.sign(event.deltaY) * Math.min(0.5, Math.abs(event.deltaY) * (event.deltaMode ? 0.2 : 0.02)),
  );
  const surface = d3.select(canvas).call(zoom);
  new ResizeObserver(drawSoon).observe(canvas);

  function zoomBy(factor) {
    const centre = state.chosen ? spotOf(state.chosen, scene) : undefined;
    surface.call(zoom.scaleBy, factor, centre);
  }

  function fit() {
    surface.call(zoom.transform, d3.zoomIdentity);
  }

  function zoomByKey(event) {
    if (!event.ctrlKey && !event.metaKey) zoomKeys[event.key]?.();
  }

  function find(event) {
    const wanted = search.value.trim().toLowerCase();
    if (event.key !== "Enter" || !wanted) return;
    const named = [...state.model.byKey.values()].filter(({ id, name }) =>
      [id, name].some((text) => text?.toLowerCase().includes(wanted)),
    );
    named.sort((a, b) => a.id.length - b.id.length);
    const found = named[searches++ % named.length]; // Enter again goes on to the next match
    if (found) state.choose(found);
    else fill(chosen, el("p.hint", {}, `No id or name contains “${search.value}”.`));
  }

  function elementAt(point) {
    const bus = nearest(state.model.buses, ({ index }) => 1.6 * distance(point, scene.at[index], scene.at[index]));
    const toPath = (link) => d3.min(d3.pairs(pathOf(link, scene), (from, to) => distance(point, from, to)));
    const links = state.model.links.filter((link) => link.id != null);
    return bus ?? nearest(meters, ({ at }) => 1.6 * distance(point, at, at))?.element ?? nearest(links, toPath);
  }

  function project() {
    const [size, squared] = [[canvas.clientWidth, canvas.clientHeight], layout.value === "tree"];
    const extents = [0, 1].map((axis) => d3.extent(places, (place) => place[axis]));
    const room = extents.map(([low, high], axis) => (size[axis] - 2 * MARGIN) / (high - low || 1e-12));
    const scales = room.map((scale) => Math.min(scale, squared ? WIDEST_STEP : MOST_STRETCH * Math.min(...room)));
    const middles = extents.map(([low, high]) => (low + high) / 2);
    const fitted = (value, axis) => size[axis] / 2 + (value - middles[axis]) * scales[axis];
    const transform = d3.zoomTransform(canvas);
    scene = { size, squared, at: places.map((place) => transform.apply(place.map(fitted))) };
  }

  function drawSoon() {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => {
      if (!canvas.clientWidth) return;
      project();
      meters = drawGrid(penFor(canvas), scene, state.model, state.chosen);
      refresh();
    });
  }

  /** Lays the grid out. The layout and zoom are kept until the wiring changes, so a followed network holds still. */
  function arrange({ model }) {
    if (arranged?.model === model && arranged.layout === layout.value) return;
    offer(layout, layoutsFor(model));
    arranged = { model, layout: layout.value };
    const now = [
      layout.value,
      model.points.map((bus) => [bus.x, bus.y, bus.parent?.index]),
      model.links.map((link) => link.ends),
    ].join();
    if (now === wiring) return;
    [wiring, places] = [now, layOut(model, layout.value)];
    fit();
  }

  function bringIntoSight(element) {
    const spot = spotOf(element, scene);
    if (spot.some((value, axis) => value < 0 || value > scene.size[axis])) {
      surface.call(zoom.translateTo, ...d3.zoomTransform(canvas).invert(spot));
    }
  }

  function render() {
    if (explain(!state.model.description && "The grid of this result is no longer stored, so it cannot be drawn."))
      return;
    arrange(state);
    project();
    if (state.chosen && state.chosen.key !== followed) bringIntoSight(state.chosen);
    followed = state.chosen?.key;
    fill(legend, keys(state.model));
    fill(chosen, state.chosen ? details(state.chosen) : el("p.hint", {}, HINT));
    drawSoon();
  }

  return { node, render };
}

/** Tells whether an event may zoom or pan the map. A plain wheel and a single finger scroll the page instead. */
function mayZoom(event) {
  if (event.type === "wheel") return event.ctrlKey || event.metaKey;
  return event.type === "touchstart" ? event.touches.length > 1 : !event.button;
}

/** Returns the distance from a point to a segment. */
function distance([x, y], [x0, y0], [x1, y1]) {
  const [dx, dy] = [x1 - x0, y1 - y0];
  const along = Math.max(0, Math.min(1, ((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1)));
  return Math.hypot(x - x0 - along * dx, y - y0 - along * dy);
}

function keys(model) {
  const { band, byPhase, hasFlow, unused, limits, devices, links, branches, buses, points } = model;
  const voltage = voltageScale(band);
  const [low, high] = d3.extent(voltage.domain()).map((value) => significant(value));
  const isOff = (link) => link.id != null && !(link.in_service && link.from.energised);
  const rated = branches.some((branch) => branch.loading_percent != null);
  return [
    hasFlow && rampKey(byPhase ? "Worst phase" : "Voltage", voltage, () => 9, [low, `${high} pu`]),
    rated && rampKey("Loading", loadingColour, loadingWidth, ["0", "100%"]),
    limits.some((limit) => limit.state === "violated") && symbolKey("violated", "Violated limit"),
    limits.some((limit) => limit.state === "binding") && symbolKey("binding", "Binding limit"),
    devices.some((device) => device.curtailed) && symbolKey("curtailed", capital(unused)),
    markKeys(model).map((key) => symbolKey(...key)),
    symbolKey("source", buses.some(hasSource) ? "Source" : "Reference bus"),
    branches.some((branch) => branch.table === "transformers") && symbolKey("transformer", "Transformer"),
    points.some(isOpenEnd) && symbolKey("open", "Open end"),
    buses.some((bus) => bus.lacksFlow) && symbolKey("unsolved", "No power flow"),
    buses.some((bus) => !bus.energised) && symbolKey("dead", "De-energised bus"),
    links.some(isOff) && symbolKey("off", "Not energised"),
  ];
}
