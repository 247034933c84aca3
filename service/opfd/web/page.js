// Starts the live page, and decides what it shows from the address, a dropped file and the options.

import { followNetwork } from "./api/follow-network.js";
import { openJob } from "./api/open-result.js";
import { Refusal, currentTime } from "./api/requests.js";
import { inAddress } from "./common/address.js";
import { el, fill } from "./common/dom.js";
import { answerOf, isState, moment } from "./common/format.js";
import { showOverview } from "./networks/overview.js";
import { showLists } from "./start/jobs-and-networks.js";
import { openExample, openFile, reopenFile } from "./start/open-file.js";
import { offerMasters, placeOptions } from "./start/options-form.js";
import { showRefusal } from "./start/refusal.js";
import { chosen, dropped } from "./start/upload.js";
import { hasExpired } from "./verdict/headline.js";
import { createView } from "./view.js";

const REVIEW_MS = 1000;

const byId = (id) => document.getElementById(id);
const [start, problem, overview, view, busy] = ["start", "problem", "overview", "view", "busy"].map(byId);
const [live, note] = [el("p.strip", { id: "live" }), el("p.strip", { id: "note" })];
const aside = el("p.strip", { id: "aside", role: "status" }); // for the outcome of what the user has just done
let running = new AbortController();
// The view's functions, its `result`, its file's `again`, why it is `unfollowed`, and as `following` the last report
// from `followNetwork`.
let shown = null;
let lastInput = byId("file"); // which of the two inputs gave the open file

function reveal(...parts) {
  for (const part of [start, problem, overview, view]) part.hidden = !parts.includes(part);
  busy.textContent = "";
  for (const part of [overview, view]) part.removeAttribute("aria-busy");
}

/**
 * Aborts the current task and runs `task`, which controls the screen until the next task begins. If the task solves a
 * file, `again` solves it anew.
 */
async function run(title, task, again = null) {
  running.abort();
  // The old view stays on the screen until the next one arrives, which takes long if the link hangs.
  if (shown?.following) {
    Object.assign(shown, { following: null, unfollowed: "The page is loading another view." });
    fill(live);
  }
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
    reveal: whileCurrent(reveal),
    busy: whileCurrent(showBusy),
    aside: whileCurrent((content, isWarning = false) => fill(aside, content).classList.toggle("warning", isWarning)),
    addPanel: whileCurrent((node) => byId("verdict").after(node)),
    asking: { signal, onWait: whileCurrent((why) => showBusy(`Waiting. ${why}`)) },
    note: whileCurrent((text, action) => fill(note, text && el("span", {}, text), action)),
    live: whileCurrent((following) => {
      shown.following = following;
      review();
    }),
    show: whileCurrent((subject) => {
      if (first) beginView(again);
      Object.assign(shown, { result: subject.result, unfollowed: subject.unfollowed });
      shown.show(subject, standing());
      if (first && !view.contains(document.activeElement)) view.querySelector("h2").focus();
      first = false;
    }),
  };
  try {
    await task(screen);
  } catch (error) {
    if (signal.aborted) return;
    if (!(error instanceof Refusal)) console.error(error);
    const retry = () => run(title, task, again);
    showRefusal(problem, title, error, retry, () => lastInput.click());
    offerMasters(error.message);
    placeOptions(problem, again);
    showStart(problem);
  }
}

const standing = () => ({ unfollowed: shown.unfollowed, ...shown.following, now: currentTime() });

/** Shows whether the result on the screen is still valid. It runs on its own timer, so no request can delay it. */
function review() {
  if (view.hidden) return;
  shown.review(standing());
  if (!shown.following) return;
  const { result, following } = shown;
  const { failure, paused, isSkipping, toggle } = following;
  const expired = hasExpired(result, currentTime());
  const pace = isSkipping ? "A newer result waits, because this grid is slow to load." : "Following new results.";
  const state = failure ? `Not up to date. ${failure}` : paused ? "Paused." : pace;
  const text = result ? `${state} ${validityOf(result, expired)}` : state;
  if (live.firstChild?.textContent !== text) fill(live, el("span", {}, text), toggle);
  live.classList.toggle("warning", Boolean(failure || expired || paused));
}

function validityOf(result, expired) {
  if (isState(result)) return `This is the state at ${moment(result.timestamp)}. The network has no setpoints.`;
  return `These ${answerOf(result)} ${expired ? "expired at" : "are valid until"} ${moment(result.valid_until)}.`;
}

function showBusy(text) {
  busy.textContent = text;
  for (const part of [overview, view]) part.setAttribute("aria-busy", "true");
}

/** Shows the view. That of a file is kept from one solve to the next, with its filter, sorting and selection. */
function beginView(again) {
  reveal(view);
  if (!again || shown?.again !== again) shown = { ...createView(view, fill(live), fill(note), fill(aside)), again };
  placeOptions(view.querySelector(".title"), again);
}

function showStart(...above) {
  reveal(...above, start);
  document.title = "opfd";
  (above[0] ?? start).querySelector("h2").focus();
  showLists(running.signal);
}

function take(given, input) {
  if (!given) return;
  lastInput = input;
  openFile(run, given);
}

function route() {
  const address = inAddress();
  const { example, file, job, network } = address;
  if (example) openExample(run, address);
  else if (file) reopenFile(run, address);
  else if (job) run(`Job ${job}`, (screen) => openJob(screen, job));
  else if (network) run(network, (screen) => followNetwork(screen, network));
  else if (address.view === "networks") run("The list of networks", (screen) => showOverview(screen, address));
  else run("The start", () => showStart());
}

byId("pick").addEventListener("click", () => byId("file").click());
byId("pick-folder").addEventListener("click", () => byId("folder").click());
for (const input of ["file", "folder"].map(byId)) {
  input.addEventListener("change", () => {
    take(chosen(input.files), input);
    input.value = ""; // so that the same file, once corrected, can be chosen again
  });
}
for (const kind of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", kind === "dragover");
    if (kind === "drop") take(dropped(event.dataTransfer), byId("file"));
  });
}
window.addEventListener("hashchange", route);
// A link to the present address changes no hash, but must still lead there from a refusal.
document.addEventListener("click", ({ target }) => target.closest("a")?.href === location.href && route());
document.addEventListener("visibilitychange", review); // A browser slows the timers of a hidden tab.
setInterval(review, REVIEW_MS);
route();
