// Fetches the result of a file or a job, and shows it on the `screen` that page.js provides.

import { button } from "../common/dom.js";
import { answerOf } from "../common/format.js";
import { Refusal, get, getFile, jobPath, networkPath, nullIfGone, onWorker, pause } from "./requests.js";

const READ_OPTIONS = ["format", "control", "master", "taps", "switches", "controls", "v_min_pu", "v_max_pu", "shapes"];
const OF_UNCERTAINTY = ["load_std_percent", "drift_percent", "confidence_percent"];
const ASKED_OF_A_NETWORK = ["taps", "switches", "goal", "load_margin_percent", "valid_for_s", ...OF_UNCERTAINTY];

export const marginOf = (job) => job?.options.load_margin_percent;

/** Returns the options that solve a stored network as it was solved for this result. `job` may be missing. */
export function askedFor(result, job) {
  const asked = Object.entries(job?.options ?? {}).filter(([option]) => ASKED_OF_A_NETWORK.includes(option));
  return { ...(result.envelopes && { goal: "envelopes" }), ...Object.fromEntries(asked) };
}

/** Solves a file and shows the result. `options` are the query parameters of the solve. */
export async function openFile(screen, body, options, title) {
  screen.busy("Solving…");
  const reading = Object.entries(options).filter(([option]) => READ_OPTIONS.includes(option));
  const description = await get(`v1/describe?${new URLSearchParams(reading)}`, { ...onWorker(screen.asking), body });
  const result = await get(`v1/solve?${new URLSearchParams({ ...options, detail: "full" })}`, {
    ...onWorker(screen.asking, options),
    body,
  });
  screen.show({ title, description, result, margin: options.load_margin_percent });
}

/** Makes a button that solves again in full. That result is shown as a new one, never mixed with the setpoints sent. */
export function offerFullSolve(screen, title, path, options = {}, label = "Solve it again in full") {
  async function solve(next) {
    await openFile(next, await getFile(path, onWorker(next.asking)), options, title);
    const sent =
      options.goal === "state"
        ? "Each device is at its default output."
        : `Its ${options.goal ?? "setpoints"} were sent to no device.`;
    next.note(
      `This is a new solve, from a flat start, of the grid as it is stored now, without corrections from meters. ${sent}`,
      button("Back", next.reopen),
    );
  }
  return button(label, () => screen.run(title, solve), { "data-key": "solve" });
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
      "The network has changed since this result. The figures are the result's own; the wiring, bands and loads are the present ones.",
    );
  } else if (!result.buses) {
    const path = exact && networkPath(result.network_id);
    noteSetpointsOnly(screen, result, result.network_id, path, askedFor(result, job));
  }
}
