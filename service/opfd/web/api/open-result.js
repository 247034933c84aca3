// Fetches the result of a file or a job, and shows it on the `screen` that page.js provides.

import { button, el } from "../common/dom.js";
import { answerOf } from "../common/format.js";
import { optionNamed } from "./options.js";
import { Refusal, get, getFile, jobPath, networkPath, nullIfGone, onWorker, pause } from "./requests.js";
import { inPageWords } from "./wording.js";

const OF_UNCERTAINTY = ["load_std_percent", "drift_percent", "confidence_percent"];
const OF_THE_GRID = ["taps", "switches", "v_min_pu", "v_max_pu", "band"];
const ASKED_OF_A_NETWORK = ["goal", "load_margin_percent", "valid_for_s", ...OF_THE_GRID, ...OF_UNCERTAINTY];

export const marginOf = (job) => job?.options.load_margin_percent;

/** Returns the options that solve a stored network as it was solved for this result. `job` may be missing. */
export function askedFor(result, job) {
  const asked = Object.entries(job?.options ?? {}).filter(([option]) => ASKED_OF_A_NETWORK.includes(option));
  return { ...(result.envelopes && { goal: "envelopes" }), ...Object.fromEntries(asked) };
}

/** Solves a file, and returns what the view shows of it. `options` are the query parameters of the solve. */
export async function solved(asking, body, options) {
  const reading = Object.entries(options).filter(([name]) => optionNamed(name)?.reads);
  const description = await get(`v1/describe?${new URLSearchParams(reading)}`, { ...onWorker(asking), body });
  const result = await get(`v1/solve?${new URLSearchParams({ ...options, detail: "causes" })}`, {
    ...onWorker(asking, options),
    body,
  });
  return { description, result: withPageWords(result), margin: options.load_margin_percent };
}

/** Returns what the view shows of an earlier solve of a file. */
export async function recordedResult(screen, id) {
  const job = await finished(screen, id);
  const description = await get(`${jobPath(id)}/description`, onWorker(screen.asking));
  return { description, result: withPageWords(job.result), margin: marginOf(job) };
}

/** Rewords the warnings, which may speak of options that are set in the page's form. */
function withPageWords(result) {
  return { ...result, warnings: result.warnings.map((one) => ({ ...one, message: inPageWords(one.message) })) };
}

/**
 * Makes a button that solves again in full. That result is shown as a new one, never mixed with the setpoints sent.
 * The present view carries on until it arrives, so that a refusal does not end the following of a network.
 */
export function offerFullSolve(screen, title, path, options = {}, label = "Solve it again in full") {
  const sent =
    options.goal === "state"
      ? "Each device is at its default output."
      : `Its ${options.goal ?? "setpoints"} were sent to no device.`;

  function show(next, subject) {
    const isOfNetwork = path === networkPath(title);
    next.show({ ...subject, title, unfollowed: isOfNetwork && "This solve is not the result that is in force." });
    next.note(
      "This is a new solve, from a flat start, of the grid as it is stored now, without corrections from meters. " +
        sent,
      button("Back", next.reopen),
    );
  }

  async function solve() {
    const asking = { signal: screen.asking.signal, onWait: (why) => screen.aside(`Waiting. ${why}`) };
    try {
      screen.aside("Solving…");
      const subject = await solved(asking, await getFile(path, onWorker(asking)), options);
      asking.signal.throwIfAborted();
      screen.run(title, (next) => show(next, subject));
    } catch (error) {
      const dismiss = button("Dismiss", () => screen.aside());
      if (!asking.signal.aborted) screen.aside([el("span", {}, `It was not solved. ${error.message}`), dismiss], true);
    }
  }
  return button(label, solve, { "data-key": "solve" });
}

export function noteSetpointsOnly(screen, result, title, path, options) {
  screen.note(
    `This result holds ${answerOf(result)} only (detail=setpoints), without voltages, flows or binding limits.`,
    path && offerFullSolve(screen, title, path, options),
  );
}

export async function openJob(screen, id) {
  const job = await finished(screen, id);
  if (job.kind === "measurements") return openMeasurements(screen, job);
  const description = await get(`${jobPath(id)}/description`, onWorker(screen.asking));
  screen.show({ description, result: job.result, margin: marginOf(job) });
  if (!job.result.buses)
    noteSetpointsOnly(screen, job.result, job.network_id ?? "Unnamed grid", `${jobPath(id)}/input`, job.options);
}

async function finished(screen, id) {
  screen.busy("Loading…");
  for (;;) {
    const job = await get(jobPath(id), screen.asking);
    if (job.state === "done") return job;
    if (job.state === "failed") throw new Refusal({ ...job.error, detail: `The job failed. ${job.error.detail}` });
    if (job.state === "cancelled")
      throw new Refusal({ status: 409, detail: "The job was cancelled, so it has no result." });
    screen.busy(`The job is ${job.state}…`);
    await pause(1, screen.asking.signal);
  }
}

/** Shows a measurement post's result. It is drawn on the network's latest state, the only one kept, if it fits. */
async function openMeasurements(screen, job) {
  const { result } = job;
  const now = await get(`${networkPath(result.network_id)}/description`, onWorker(screen.asking)).catch(nullIfGone);
  const sameIds = (described, solved) =>
    !solved || String(described.flatMap(({ id }) => id ?? [])) === String(solved.map(({ id }) => id));
  const fits =
    now &&
    sameIds(now.devices, result.setpoints) &&
    ["buses", "lines", "transformers"].every((table) => sameIds(now[table], result[table]));
  const exact = now?.result_id === result.id;
  screen.show({ description: fits ? now : null, result, exact, margin: marginOf(job) });
  if (fits && !exact) {
    screen.note(
      "The network has changed since this result. The figures are the result's own; " +
        "the wiring, bands and loads are the present ones.",
    );
  } else if (!result.buses) {
    const path = exact && networkPath(result.network_id);
    noteSetpointsOnly(screen, result, result.network_id, path, askedFor(result, job));
  }
}
