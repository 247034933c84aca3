// Starts the live page, and decides what it shows from the address, a dropped file and the options.

import { followNetwork } from "./api/follow-network.js";
import { openFile, openJob } from "./api/open-result.js";
import { Refusal, request } from "./api/requests.js";
import { el, fill } from "./common/dom.js";
import { showLists } from "./start/jobs-and-networks.js";
import {
  chosenOptions,
  offerByContent,
  offerFor,
  offerMasters,
  offersMore,
  placeOptions,
  resetOptions,
} from "./start/options-form.js";
import { showRefusal } from "./start/refusal.js";
import { chosen, dropped } from "./start/upload.js";
import { createView } from "./view.js";

const byId = (id) => document.getElementById(id);
const [start, problem, view, busy] = ["start", "problem", "view", "busy"].map(byId);
const [live, note] = [el("p.strip", { id: "live" }), el("p.strip", { id: "note" })];
let running = new AbortController();
let showInView = null;

function reveal(...parts) {
  for (const part of [start, problem, view]) part.hidden = !parts.includes(part);
  busy.textContent = "";
  view.removeAttribute("aria-busy");
}

/** Ends what was going on, and runs `task` with a screen that is its own until the next one begins. */
async function run(title, task, again = null) {
  running.abort();
  const { signal } = (running = new AbortController());
  const whileCurrent =
    (act) =>
    (...given) => {
      signal.throwIfAborted();
      act(...given);
    };
  let first = true;
  const screen = {
    run,
    reopen: route,
    busy: whileCurrent(showBusy),
    asking: { signal, onWait: whileCurrent((why) => showBusy(`Waiting. ${why}`)) },
    note: whileCurrent((text, action) => fill(note, text && el("span", {}, text), action)),
    live: whileCurrent((warning, text, action) => {
      if (live.firstChild?.textContent !== text) fill(live, el("span", {}, text), action);
      live.classList.toggle("warning", warning);
    }),
    show: whileCurrent((subject) => {
      if (first) beginView(again);
      showInView(subject);
      if (again) offerFor(subject.description.format, hasStorageWithoutHorizon(subject) && "storage");
      if (first) view.querySelector("h2").focus();
      first = false;
    }),
  };
  try {
    await task(screen);
  } catch (error) {
    if (signal.aborted) return;
    if (!(error instanceof Refusal)) console.error(error);
    showRefusal(problem, title, error, () => run(title, task, again));
    offerMasters(error.message);
    placeOptions(problem, offersMore() ? again : null);
    showStart(problem);
  }
}

const hasStorageWithoutHorizon = ({ description, result }) =>
  !result.periods && description.devices.some((device) => device.capacity_kwh);

function showBusy(text) {
  busy.textContent = text;
  view.setAttribute("aria-busy", "true");
}

function beginView(again) {
  reveal(view);
  showInView = createView(view, fill(live), fill(note));
  placeOptions(view.querySelector(".title"), again);
}

function showStart(...above) {
  reveal(...above, start);
  document.title = "opfd";
  (above[0] ?? start).querySelector("h2").focus();
  showLists(running.signal);
}

/** `read` gives the file's content as a Blob. */
function solveFile(title, read) {
  resetOptions();
  let body;

  async function solve(screen) {
    if (!body) {
      screen.busy("Reading…");
      body = await read(screen);
      await offerByContent(body, screen.asking.signal);
    }
    await openFile(screen, body, chosenOptions(), title);
  }

  const again = () => run(title, solve, again);
  again();
}

function take(given) {
  if (!given) return;
  if (location.hash !== "#file") history.pushState(null, "", "#file");
  solveFile(given.title, given.read);
}

function route() {
  const { example, job, network } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const file = example?.includes(".") ? example : `${example}.json`;
  const readExample = async (screen) =>
    (await request(`static/examples/${encodeURIComponent(file)}`, screen.asking)).blob();
  if (example) solveFile(file, readExample);
  else if (job) run(`Job ${job}`, (screen) => openJob(screen, job));
  else if (network) run(network, (screen) => followNetwork(screen, network));
  else run("The start", () => showStart());
}

byId("pick").addEventListener("click", () => byId("file").click());
byId("pick-folder").addEventListener("click", () => byId("folder").click());
for (const input of ["file", "folder"].map(byId)) {
  input.addEventListener("change", () => {
    take(chosen(input.files));
    input.value = ""; // so that the same file, once mended, can be chosen again
  });
}
for (const kind of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", kind === "dragover");
    if (kind === "drop") take(dropped(event.dataTransfer));
  });
}
window.addEventListener("hashchange", route);
route();
