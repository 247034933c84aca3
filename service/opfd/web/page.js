// Starts the live page, and decides what it shows from the address, a dropped file and the options.

import { followNetwork } from "./api/follow-network.js";
import { openFile, openJob } from "./api/open-result.js";
import { Refusal, currentTime, getFile } from "./api/requests.js";
import { el, fill } from "./common/dom.js";
import { answerOf, moment } from "./common/format.js";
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
import { hasExpired } from "./verdict/headline.js";
import { createView } from "./view.js";

const REVIEW_MS = 1000;

const byId = (id) => document.getElementById(id);
const [start, problem, view, busy] = ["start", "problem", "view", "busy"].map(byId);
const [live, note] = [el("p.strip", { id: "live" }), el("p.strip", { id: "note" })];
let running = new AbortController();
let shown = null; // the view's functions, its `result`, and as `following` the last report from `followNetwork`

function reveal(...parts) {
  for (const part of [start, problem, view]) part.hidden = !parts.includes(part);
  busy.textContent = "";
  view.removeAttribute("aria-busy");
}

/** Aborts the current task and runs `task`, which controls the screen until the next task begins. */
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
    live: whileCurrent((following) => {
      shown.following = following;
      review();
    }),
    show: whileCurrent((subject) => {
      if (first) beginView(again);
      shown.result = subject.result;
      shown.show(subject, standing());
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

const standing = () => ({ ...shown.following, now: currentTime() });

/** Shows whether the result on the screen is still valid. It runs on its own timer, so no request can delay it. */
function review() {
  if (view.hidden) return;
  shown.review(standing());
  if (!shown.following) return;
  const { result, following } = shown;
  const { failure, paused, toggle } = following;
  const expired = hasExpired(result, currentTime());
  const state = failure ? `Not up to date. ${failure}` : paused ? "Paused." : "Following new results.";
  const validity =
    result && ` These ${answerOf(result)} ${expired ? "expired at" : "are valid until"} ${moment(result.valid_until)}.`;
  const text = state + (validity ?? "");
  if (live.firstChild?.textContent !== text) fill(live, el("span", {}, text), toggle);
  live.classList.toggle("warning", Boolean(failure || expired));
}

function showBusy(text) {
  busy.textContent = text;
  view.setAttribute("aria-busy", "true");
}

function beginView(again) {
  reveal(view);
  shown = createView(view, fill(live), fill(note));
  placeOptions(view.querySelector(".title"), again);
}

function showStart(...above) {
  reveal(...above, start);
  document.title = "opfd";
  (above[0] ?? start).querySelector("h2").focus();
  showLists(running.signal);
}

/** Solves a file and shows the result. `read` gives the file's content as a Blob. */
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
  const readExample = (screen) => getFile(`static/examples/${encodeURIComponent(file)}`, screen.asking);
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
    input.value = ""; // so that the same file, once corrected, can be chosen again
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
document.addEventListener("visibilitychange", review); // A browser slows the timers of a hidden tab.
setInterval(review, REVIEW_MS);
route();
