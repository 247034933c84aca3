// Follows a stored network, and shows each new result with the state of the grid that it was solved for.

import { button } from "../common/dom.js";
import { answerOf, isState } from "../common/format.js";
import { troublesOf } from "../verdict/headline.js";
import { askedFor, marginOf, noteSetpointsOnly, offerFullSolve } from "./open-result.js";
import { currentTime, get, jobPath, networkPath, nullIfGone, onWorker, pause } from "./requests.js";

const POLL_S = 1;
const LATE_S = 5; // if a poll takes longer than this, the result is marked as not up to date
// After loading a result, wait this many times as long as that took, to leave the workers free for measurement posts.
const REST_FACTOR = 4;
const LONGEST_REST_S = 20;

export async function followNetwork(screen, id) {
  const [path, asking] = [networkPath(id), { signal: screen.asking.signal }];
  let [shown, paused, failure, newest, restUntil] = [null, false, null, null, 0];

  async function refresh(options) {
    const latest = await get(`${path}/setpoints`, options).catch(nullIfGone);
    const isShown = latest && latest.id === shown?.result?.id;
    // A hidden tab needs only its title, and the setpoints give that without the help of a worker.
    newest = document.hidden && shown && !isShown ? latest : null;
    if (isShown || newest) return;
    const began = performance.now();
    if (began < restUntil && hasSameTroubles(latest, shown.result)) return;
    await load(latest, options);
    restUntil = performance.now() + Math.min(REST_FACTOR * (performance.now() - began), 1000 * LONGEST_REST_S);
  }

  async function load(latest, options) {
    const description = await get(`${path}/description`, onWorker(options));
    const recordOf = (jobId) => jobId && get(jobPath(jobId), options).catch(nullIfGone);
    let job = await recordOf(description.result_id);
    // A post with goal=state leaves the setpoints in force. They stay on show, so that their expiry is not hidden.
    const exact = !latest || latest.id === description.result_id || Boolean(job && !isState(job.result));
    if (!exact) job = await recordOf(latest.id);
    // Records are kept for a limited time, and the latest setpoints for as long as the network.
    const result = job?.result ?? (latest && (await withSchedule(latest, options)));
    await buttonReleased(asking.signal);
    if (paused || (description.result_id && !result && shown)) return;
    if (result && result.id === shown?.result?.id) return;
    if (!result && JSON.stringify(description) === JSON.stringify(shown?.description)) return;
    shown = { title: id, description, result, exact, margin: marginOf(job) };
    screen.show(shown);
    if (!result)
      screen.note(
        "The first measurement post will bring a result.",
        offerFullSolve(screen, id, path, {}, "Solve it now"),
      );
    else if (!job)
      screen.note(
        `The record of this solve is no longer kept, only its ${result.schedule ? "schedule" : answerOf(result)}.`,
        offerFullSolve(screen, id, path, askedFor(result)),
      );
    else if (!result.buses) noteSetpointsOnly(screen, result, id, path, askedFor(result, job));
    else if (!exact) screen.note("These are the latest setpoints. Later posts have asked only for the state.");
    else screen.note();
  }

  async function withSchedule(latest, options) {
    const scheduled = await get(`${path}/schedule`, options).catch(nullIfGone);
    return scheduled?.id === latest.id ? { ...latest, ...scheduled } : latest;
  }

  const report = () => screen.live({ failure, paused, newest, toggle });

  function reportLate() {
    failure ??= "The service is slow to answer.";
    if (!asking.signal.aborted) report();
  }

  const toggle = button(
    "Pause",
    () => {
      paused = !paused;
      toggle.textContent = paused ? "Resume" : "Pause";
      report();
    },
    { "data-key": "pause" },
  );

  screen.busy("Loading…");
  await refresh(screen.asking);
  for (;;) {
    report();
    await pause(POLL_S, asking.signal);
    if (paused) continue;
    const late = setTimeout(reportLate, 1000 * LATE_S);
    failure = await refresh(asking)
      .then(() => null, passing)
      .finally(() => clearTimeout(late));
  }
}

/** Compares a network's latest setpoints with a result. The setpoints have no `periods`, so those are left out. */
function hasSameTroubles(...results) {
  const [one, other] = results.map((result) => String(troublesOf({ ...result, periods: null }, currentTime())));
  return one === other;
}

/** Waits briefly for a click to end, because a click is lost if its element is redrawn before the release. */
async function buttonReleased(signal) {
  for (let waits = 0; waits < 10 && document.querySelector("#view :active"); waits++) await pause(0.1, signal);
}

/** Returns the message of an error that may be gone by the next poll. Any other is thrown, which ends the polling. */
function passing(error) {
  if (error.status === 0 || error.status >= 500) return error.message;
  throw error;
}
