// Follows a stored network, and shows each new result with the state of the grid that it was solved for.

import { button } from "../common/dom.js";
import { answerOf, isState } from "../common/format.js";
import { historyPanel } from "../networks/history-panel.js";
import { troublesOf } from "../verdict/headline.js";
import { askedFor, marginOf, noteSetpointsOnly, offerFullSolve } from "./open-result.js";
import { keepPolling } from "./polling.js";
import { currentTime, get, jobPath, networkPath, nullIfGone, onWorker, pause } from "./requests.js";

const LEAST_CURTAILED_KW = 0.005;
const POLL_S = 1;
// After loading a result, wait this many times as long as that takes, to leave the workers free for measurement posts.
const REST_FACTOR = 4;
const LONGEST_REST_S = 20;

export async function followNetwork(screen, id) {
  const [path, { signal }] = [networkPath(id), screen.asking];
  let [shown, paused, failure, newest, lastPost] = [null, false, null, null, null];
  let [lastLoadMs, restUntil, isSkipping] = [0, 0, false];

  async function refresh(options) {
    const latest = await get(`${path}/setpoints`, options).catch(nullIfGone);
    const isShown = latest && latest.id === shown?.result?.id;
    // A hidden tab needs only its title, and the setpoints give that without the help of a worker.
    newest = document.hidden && shown && !isShown ? latest : null;
    isSkipping = false;
    if (isShown || newest) return;
    const began = performance.now();
    if (began < restUntil && hasSameTroubles(latest, shown.result)) {
      isSkipping = Boolean(latest);
      return;
    }
    await load(latest, { ...options, firstByteS: undefined });
    // One slow load says nothing about the grid's size. It may have waited for a key, or for a restart.
    const tookMs = performance.now() - began;
    restUntil = performance.now() + Math.min(REST_FACTOR * Math.min(tookMs, lastLoadMs), 1000 * LONGEST_REST_S);
    lastLoadMs = tookMs;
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
    await buttonReleased(signal);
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
    else if (!result.curtailment && result.setpoints.some((one) => one.curtailed_kw > LEAST_CURTAILED_KW))
      screen.note(
        "This result does not say what curtails each device.",
        offerFullSolve(screen, id, path, askedFor(result, job), "Solve it again with the causes"),
      );
    else screen.note();
  }

  async function withSchedule(latest, options) {
    const scheduled = await get(`${path}/schedule`, options).catch(nullIfGone);
    return scheduled?.id === latest.id ? { ...latest, ...scheduled } : latest;
  }

  function report(reason) {
    failure = reason;
    const unfollowed = paused && "The page is paused, so there may be a newer result.";
    screen.live({ failure, paused, unfollowed, isSkipping, newest, lastPost, toggle });
  }

  function takePost(post) {
    lastPost = post;
    report(failure);
  }

  const toggle = button(
    "Pause",
    () => {
      paused = !paused;
      toggle.textContent = paused ? "Resume" : "Pause";
      report(failure);
    },
    { "data-key": "pause" },
  );

  screen.busy("Loading…");
  await refresh(screen.asking);
  screen.addPanel(historyPanel(id, signal, () => paused, takePost));
  report(null);
  await keepPolling({ signal, everyS: POLL_S, refresh, report, isPaused: () => paused });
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
