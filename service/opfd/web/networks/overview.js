// Shows all stored networks, those in trouble first. The service sorts, filters and counts them, a page at a time.

import { keepPolling, passing } from "../api/polling.js";
import { currentTime, get } from "../api/requests.js";
import { addressOf } from "../common/address.js";
import { button, el, fill, name, valuesOf } from "../common/dom.js";
import { NOTHING, count, fixed, moment, quantity, spaced } from "../common/format.js";
import { headAndBody, pageControls } from "../tables/table.js";
import { stateTroubles, troublesOf } from "../verdict/headline.js";

const PAGE = 50;
const POLL_S = 2;
const TYPING_MS = 200;
const FILTERS = ["name", "status", "expired"];
const AGES = [
  [2 * 86_400, 86_400, "days"],
  [2 * 3600, 3600, "h"],
  [120, 60, "min"],
  [0, 1, "s"],
];

const COLUMNS = [
  ["network", "Network", ({ id }) => link(id)],
  ["condition", "Condition", conditionOf],
  ["violations", "Violations", ({ violations }) => fixed(violations, 0)],
  ["warnings", "Warnings", ({ warnings }) => fixed(warnings, 0)],
  ["unserved", "Disconnected", disconnected],
  ["validity", "Valid until", ({ valid_until }) => relative(valid_until)],
  ["changed", "Last post", ({ result_id, updated_at }) => relative(result_id && updated_at)],
  ["size", "Size", ({ buses, devices }) => `${count(buses, "bus", "buses")}, ${count(devices, "device")}`],
];

const root = document.getElementById("overview");
const [form, state, tally, table, footer] = ["form", ".strip", ".tally", "table", "footer"].map((selector) =>
  root.querySelector(selector),
);

function link(id) {
  return el("a", { href: addressOf({ network: id }), "data-key": id, title: id }, name(id));
}

function conditionOf(network) {
  const now = stateTroubles(network.state_within_limits, network.state_unserved_kw);
  const troubles = [...now, ...troublesOf(network, currentTime())];
  if (troubles.length) return el("strong", {}, troubles.join(" · "));
  return network.status ? "Optimal" : network.result_id ? "No setpoints, only the state" : "No result yet";
}

function disconnected(network) {
  const kw = network.state_unserved_kw ?? network.unserved_kw;
  return kw > 0 ? quantity(kw, "kW", 3) : NOTHING;
}

function relative(time) {
  if (!time) return NOTHING;
  const seconds = (Date.parse(time) - currentTime()) / 1000;
  const [, size, unit] = AGES.find(([from]) => Math.abs(seconds) >= from);
  const span = `${fixed(Math.abs(seconds) / size, 0)}\u00a0${unit}`;
  return el("time", { datetime: time, title: moment(time) }, seconds > 0 ? `in ${span}` : `${span} ago`);
}

/** Follows the list of networks. `address` has the filters, and as `skip` the number of rows before the page. */
export async function showOverview(screen, address) {
  const { signal } = screen.asking;
  let skipped = Math.max(0, parseInt(address.skip) || 0);
  let [page, asked, typing] = [null, 0, null];

  async function refresh(options) {
    const [turn, filters] = [++asked, valuesOf(form)];
    const query = { ...filters, order: "trouble", counts: true, limit: PAGE, cursor: skipped };
    if (filters.name) query.name = filters.name.replace(/\p{Cc}/gu, " ").trim();
    const answer = await get(`v1/networks?${new URLSearchParams(query)}`, options);
    if (turn !== asked) return; // the filters have changed meanwhile
    page = answer;
    if (!skipped || page.networks.length) return;
    skipped = Math.max(0, Math.ceil(page.counts.matching / PAGE) - 1) * PAGE;
    await refresh(options);
  }

  function turnTo(first) {
    skipped = first;
    if (signal.aborted) return;
    const kept = { view: "networks", ...valuesOf(form), ...(skipped && { skip: skipped }) };
    history.replaceState(null, "", addressOf(kept));
    refresh({ signal })
      .then(() => null, passing)
      .then(report, (error) => report(error.message));
  }

  function filterBy(filters) {
    for (const field of FILTERS) form.elements[field].value = filters[field] ?? "";
  }

  function choose(filters) {
    filterBy(filters);
    turnTo(0);
  }

  function report(failure) {
    // A click is lost if its element is redrawn before the release.
    if (signal.aborted || root.querySelector("a:active, button:active")) return;
    drawState(page.counts, failure);
    drawTally(page.counts, choose);
    drawRows(page, skipped, turnTo);
  }

  filterBy(address);
  screen.busy("Loading…");
  await refresh(screen.asking);
  screen.reveal(root);
  report(null);
  root.querySelector("h2").focus();
  form.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(turnTo, TYPING_MS, 0);
  };
  form.onsubmit = (event) => event.preventDefault();
  await keepPolling({ signal, everyS: POLL_S, refresh, report });
}

/** Returns the kinds of trouble that the counts tell of, each as its number, its words and the filter that lists it. */
function troublesIn({ in_trouble, by_status, expired }) {
  const failing = Object.entries(by_status).filter(([status]) => status !== "optimal");
  return [
    [in_trouble, "in trouble", {}],
    ...failing.map(([status, number]) => [number, spaced(status), { status }]),
    [expired, "expired", { expired: "true" }],
  ].filter(([number]) => number);
}

function drawState(counts, failure) {
  const text = failure ? `Not up to date. ${failure}` : `This list refreshes itself every ${POLL_S} s.`;
  if (state.textContent !== text) fill(state, text);
  state.classList.toggle("warning", Boolean(failure));
  root.classList.toggle("outdated", Boolean(failure));
  const trouble = counts.in_trouble && `${fixed(counts.in_trouble, 0)} in trouble`;
  document.title = [failure && "Not up to date", trouble, "Networks", "opfd"].filter(Boolean).join(" · ");
}

function drawTally(counts, choose) {
  const chip = (text, filters, tone) =>
    button(text, () => choose(filters), { class: tone, "data-key": `${tone} ${JSON.stringify(filters)}` });
  fill(
    tally,
    chip(count(counts.total, "network"), {}),
    troublesIn(counts).map(([number, words, filters]) => chip(`${fixed(number, 0)} ${words}`, filters, "bad")),
    counts.without_result > 0 && el("span.hint", {}, `${fixed(counts.without_result, 0)} without a result`),
  );
}

function drawRows({ networks, counts }, skipped, turnTo) {
  const head = COLUMNS.map(([key, label]) => el("th", { scope: "col", "data-column": key }, label));
  const cellsOf = (network) => COLUMNS.map(([key, , content]) => el("td", { "data-column": key }, content(network)));
  const rows = networks.map((network) => el("tr", {}, cellsOf(network)));
  fill(table, rows.length > 0 && headAndBody(head, rows));
  if (!rows.length) {
    const reason = counts.total ? "No network passes these filters." : "No network is stored yet.";
    return fill(footer, el("p.missing", {}, reason));
  }
  return fill(footer, el("div.pager", {}, pageControls(skipped, PAGE, counts.matching, turnTo)));
}
