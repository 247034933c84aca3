// Lists the setpoints or envelopes in a table that can be sorted, filtered and downloaded.

import { button, el, fill, focusKey, named } from "../common/dom.js";
import { KINDS, NOTHING, answerOf, capital, count, fixed, limitName, significant } from "../common/format.js";
import { causesAt } from "../model/curtailment.js";
import { envelopeBar, roundedDown } from "../model/envelopes.js";
import { whyNoDevices } from "../model/grid.js";
import { phasesAt } from "../model/phases.js";
import { downloadWithConditions } from "../tables/conditions.js";
import { tablePanel } from "../tables/table.js";
import { caveat } from "../verdict/doubts.js";
import { setsOwnQ } from "./curves.js";

const byText = new Intl.Collator("en", { numeric: true }).compare;

export function setpointsPanel(state) {
  const filter = el("input", {
    type: "search",
    placeholder: "Filter",
    "aria-label": "Filter by device, kind, bus or cause",
    input: restart,
  });
  const tools = [filter, button("Download CSV", () => download(state))];
  const { node, explain, table, note, showRows, turnTo } = tablePanel("setpoints", "Setpoints", 10, render, tools);
  const warning = el("p.hint");
  table.parentNode.before(warning);
  table.addEventListener("keydown", moveByKey);
  let [sorted, descending, rows, followed] = ["curtailed", true, [], state.device?.key];

  function restart() {
    turnTo(0);
    render();
  }

  function sortBy(column) {
    descending = column.key === sorted ? !descending : !column.text;
    sorted = column.key;
    restart();
  }

  function moveByKey(event) {
    const at = rows.findIndex((device) => device.key === event.target.dataset.key);
    const next = at >= 0 && rows[at + { ArrowDown: 1, ArrowUp: -1 }[event.key]];
    if (!next) return;
    event.preventDefault();
    state.choose(next);
    focusKey(table, next.key);
  }

  function heading(column) {
    const order = column.key === sorted && (descending ? "descending" : "ascending");
    const label = [el("span", {}, column.label), el("small", {}, column.unit ?? "\u00a0")];
    const control = button(label, () => sortBy(column), { "data-key": column.key });
    return el(
      column.text ? "th" : "th.number",
      { scope: "col", "aria-sort": order, "data-column": column.key },
      control,
    );
  }

  function row(device, [, ...columns]) {
    const shown = state.model.byPhase ? device.id.replace(/^pvsystem\./, "") : device.id; // a prefix that all share
    const label = named(device, shown);
    const control = el("button.link", { type: "button", "data-key": device.key, title: device.id }, label);
    const cells = columns.map(({ key, text, of, show }) =>
      el(text ? "td" : "td.number", { "data-column": key }, show(of(device), device)),
    );
    const attributes = { "aria-current": device === state.device && "true", click: () => state.choose(device) };
    return el("tr", attributes, el("th", { scope: "row" }, control), cells);
  }

  function render() {
    const { devices, result } = state.model;
    fill(node.querySelector("h3"), capital(answerOf(result)));
    if (explain(whyNoDevices(state.model))) return;
    const [columns, wanted] = [columnsFor(state.model), filter.value.trim().toLowerCase()];
    const textsOf = (device) => [device.name, device.bus?.name, ...columns.map(({ text, of }) => text && of(device))];
    const matches = (device) => textsOf(device).some((text) => text?.toLowerCase().includes(wanted));
    const by = columns.find(({ key }) => key === sorted);
    rows = devices.filter(matches).sort(by ? ordering(by, descending) : ordering(columns[0], false));
    if (followed && state.device.key !== followed && rows.includes(state.device)) turnTo(rows.indexOf(state.device));
    followed = state.device.key;
    fill(warning, caveat(state));
    showRows(columns.map(heading), rows, (device) => row(device, columns));
    fill(note, wanted ? `${count(rows.length, "device matches", "devices match")}.` : noteFor(state.model));
  }

  return { node, render };
}

/** Returns a comparator for a column. Rows without a value go last in either direction. */
function ordering({ text, of }, descending) {
  const compare = text ? byText : d3.ascending;
  return (a, b) => (of(a) == null) - (of(b) == null) || (descending ? -1 : 1) * compare(of(a), of(b)) || 0;
}

function noteFor({ hasEnvelopes, exact, devices }) {
  if (!hasEnvelopes) return "Injection is positive.";
  const atQ = devices.some(setsOwnQ) ? "At Q = 0 or on a device's own curve" : "At Q = 0";
  return `${atQ}, rounded down.${exact ? " Blue is the envelope, and orange what it withholds." : ""}`;
}

function columnsFor(model) {
  const { devices, description, byPhase, hasEnvelopes } = model;
  const sizes = devices.map(({ p_kw, q_kvar, curtailed_kw, import_kw }) =>
    Math.max(Math.hypot(p_kw, q_kvar), curtailed_kw, import_kw ?? 0),
  );
  const [prefix, divisor] = d3.min(sizes.filter((size) => size > 0.01)) >= 200 ? ["M", 1000] : ["k", 1];
  const show = (value) => fixed(value == null ? null : value / divisor, 2);
  const power = (label, unit, of) => ({ label, unit: prefix + unit, of, show });
  const limit = (label, of) => ({ ...power(label, "W", of), show: (kw) => fixed(roundedDown(kw / divisor, 2), 2) });
  const isOfOneKind = byPhase && new Set(devices.map((device) => device.kind)).size === 1; // leaves room for the phase
  return [
    { label: "Device", text: true, of: (device) => device.id },
    description &&
      !isOfOneKind && { label: "Kind", text: true, of: (device) => KINDS[device.kind], show: (kind) => kind },
    description && {
      label: "Bus",
      text: true,
      of: (device) => device.bus.id,
      show: (id, device) => named(device.bus, id ?? NOTHING),
    },
    byPhase && { label: "Phase", text: true, of: phasesAt, show: (phases) => phases },
    ...(hasEnvelopes ? envelopeColumns(model, power, limit) : setpointColumns(model, power)),
    devices.some(causeOf) && { label: "Cause", text: true, of: causeOf, show: causeCell },
    devices.some(controlOf) && { label: "Control", text: true, of: controlOf, show: (text) => text ?? NOTHING },
  ]
    .filter(Boolean)
    .map((column) => ({ key: column.label.toLowerCase(), ...column }));
}

/** Names the limits that curtail a device, as the text to sort and filter by. Returns null if there is none. */
function causeOf(device) {
  const words = ({ limit, id, element }) => [element?.name, id, limitName(limit)].filter(Boolean).join(" ");
  return causesAt(device).map(words).join(", ") || null;
}

function causeCell(text, device) {
  const kind = ({ limit }) => el("small", {}, limitName(limit).replace(/ limit$/, ""));
  const cell = (cause) => el("div.cause", { title: text }, named(cause.element ?? cause), kind(cause));
  return text ? causesAt(device).map(cell) : NOTHING;
}

/** Describes a device that takes no setpoint, or only a step. Returns null for any other. */
function controlOf({ controllable, step }) {
  if (controllable === false) return "Not controllable";
  return step == null ? null : `Step ${significant(100 * step)}%`;
}

function setpointColumns({ description, byPhase, hasFlow, unused }, power) {
  const voltage = (device) => (byPhase ? device : device.bus).vm_pu;
  return [
    power("P", "W", (device) => device.p_kw),
    power("Q", "var", (device) => device.q_kvar),
    power("Available", "W", (device) => device.available),
    { ...power(capital(unused), "W", (device) => device.curtailed_kw), key: "curtailed" },
    { label: "Share", unit: "%", of: (device) => device.share, show: shareBar },
    description && hasFlow && { label: "Voltage", unit: "pu", of: voltage, show: (vm) => fixed(vm, 3) },
  ];
}

function envelopeColumns({ devices, description, exact }, power, limit) {
  const bothWays = devices.some(({ range, span }) => (range ?? span)[0] < 0);
  return [
    limit("Import", (device) => device.import_kw),
    limit("Export", (device) => device.export_kw),
    description && power("Rating", "VA", (device) => device.rating),
    description && {
      label: "Envelope",
      unit: bothWays ? "import | export" : "of the rating",
      of: ({ rating, export_kw, import_kw }) => (rating ? Math.max(export_kw, import_kw) / rating : null),
      show: (_, device) => envelopeBar(device, bothWays) ?? NOTHING,
    },
    exact && { ...power("Withheld", "W", (device) => device.curtailed_kw), key: "curtailed" },
  ];
}

function shareBar(share) {
  return share == null
    ? NOTHING
    : el("span.share", {}, el("meter", { value: share, "aria-hidden": "true" }), fixed(100 * share, 0));
}

/** Downloads all devices as CSV, in the posted order and in full precision, whatever the table shows. */
function download(state) {
  const { devices, result, byPhase, hasEnvelopes } = state.model;
  const powers = hasEnvelopes ? ["export_kw", "import_kw"] : ["p_kw", "q_kvar", "curtailed_kw"];
  const ofSome = ["controllable", "step"].filter((column) => devices.some((device) => device[column] != null));
  const columns = ["id", ...powers, "kind", "bus", ...(byPhase ? ["phases"] : []), ...ofSome];
  const flat = devices.map((device) => ({ controllable: true, ...device, bus: device.bus?.id }));
  const rows = flat.map((device) => columns.map((column) => device[column]));
  downloadWithConditions(state, answerOf(result), columns, rows);
}
