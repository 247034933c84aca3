// The page: turns the address, a dropped file and the options into what is on the screen.

import { Refusal, request } from "./api.js";
import { el, fill } from "./dom.js";
import { followNetwork } from "./follow.js";
import { showLists } from "./lists.js";
import { openFile, openJob } from "./open.js";
import { showProblem } from "./problem.js";
import { createView } from "./view.js";

const MOST_BYTES = 64 * 2 ** 20;

const byId = (id) => document.getElementById(id);
const [start, problem, view, busy, options] = ["start", "problem", "view", "busy", "options"].map(byId);
const [sgens, timeLimit] = ["sgens", "time-limit"].map(byId);
const [live, note] = [el("p.strip", { id: "live" }), el("p.strip", { id: "note" })];
let running = new AbortController();
let [showInView, solveAgain] = [null, null];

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
      if (subject.description?.format === "pandapower") sgens.parentElement.hidden = false;
      if (first) view.querySelector("h2").focus();
      first = false;
    }),
  };
  try {
    await task(screen);
  } catch (error) {
    if (signal.aborted) return;
    if (!(error instanceof Refusal)) console.error(error);
    showProblem(problem, title, error, () => run(title, task, again));
    placeOptions(problem, sgens.parentElement.hidden ? null : again);
    showStart(problem);
  }
}

function showBusy(text) {
  busy.textContent = text;
  view.setAttribute("aria-busy", "true");
}

function beginView(again) {
  reveal(view);
  showInView = createView(view, fill(live), fill(note));
  placeOptions(view.querySelector(".title"), again);
}

/** The options belong to a file that the page holds, which `again` solves anew. */
function placeOptions(parent, again) {
  [solveAgain, options.hidden] = [again, !again];
  parent.append(options);
}

function showStart(...above) {
  reveal(...above, start);
  document.title = "opfd";
  (above[0] ?? start).querySelector("h2").focus();
  showLists(running.signal);
}

/** `read` gives the file's content as a Blob. */
function solveFile(title, read) {
  sgens.checked = false;
  sgens.parentElement.hidden = true;
  let body;

  async function solve(screen) {
    body ??= await read(screen);
    // A pandapower file that is refused as it stands may pass with its static generators under control.
    if ((await body.slice(0, 2000).text()).includes("pandapower.auxiliary")) sgens.parentElement.hidden = false;
    await openFile(
      screen,
      body,
      { time_limit_s: timeLimit.value || 30, control: sgens.checked ? "sgens" : "file" },
      title,
    );
  }

  const again = () => run(title, solve, again);
  again();
}

function takeFile(file) {
  if (!file) return;
  if (location.hash !== "#file") history.pushState(null, "", "#file");
  solveFile(file.name, async () => {
    if (file.size > MOST_BYTES) throw new Refusal({ status: 413, detail: "The file is larger than 64 MiB." });
    return new Blob([await file.arrayBuffer()]); // a copy: the browser refuses a file that has changed since
  });
}

function route() {
  const { example, job, network } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const readExample = async (screen) =>
    (await request(`static/examples/${encodeURIComponent(example)}.json`, screen.asking)).blob();
  if (example) solveFile(`${example}.json`, readExample);
  else if (job) run(`Job ${job}`, (screen) => openJob(screen, job));
  else if (network) run(network, (screen) => followNetwork(screen, network));
  else run("The start", () => showStart());
}

options.addEventListener("submit", (event) => {
  event.preventDefault();
  solveAgain();
});
sgens.addEventListener("change", () => options.requestSubmit());
byId("pick").addEventListener("click", () => byId("file").click());
byId("file").addEventListener("change", ({ target }) => {
  takeFile(target.files[0]);
  target.value = ""; // so that the same file, once mended, can be chosen again
});
for (const kind of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", kind === "dragover");
    if (kind === "drop") takeFile(event.dataTransfer.files[0]);
  });
}
window.addEventListener("hashchange", route);
route();
