// Follows a stored network, and shows each new result with the state of the grid that it was solved for.

import { button } from "../common/dom.js";
import { answerOf, moment } from "../common/format.js";
import { askedFor, marginOf, noteSetpointsOnly, offerFullSolve } from "./open-result.js";
import { get, jobPath, networkPath, nullIfGone, pause } from "./requests.js";

const POLL_S = 1;
const REST_FACTOR = 4; // a round that took long is followed by a longer rest, to leave the workers to the adapters

export async function followNetwork(screen, id) {
  const [path, asking] = [networkPath(id), { signal: screen.asking.signal }];
  let [shown, paused, failure] = [null, false, null];

  async function refresh(options) {
    const latest = await get(`${path}/setpoints`, options).catch(nullIfGone);
    if (latest && latest.id === shown?.result?.id) return;
    const description = await get(`${path}/description`, options);
    const job = description.result_id && (await get(jobPath(description.result_id), options).catch(nullIfGone));
    // Records are kept for a limited time, and the latest setpoints for as long as the network.
    const result = job?.result ?? (latest?.id === description.result_id ? await withSchedule(latest, options) : null);
    await buttonReleased(asking.signal);
    if (paused || (description.result_id && !result && shown)) return;
    if (!result && JSON.stringify(description) === JSON.stringify(shown?.description)) return;
    shown = { title: id, description, result, margin: marginOf(job) };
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
    else screen.note();
  }

  async function withSchedule(latest, options) {
    const scheduled = await get(`${path}/schedule`, options).catch(nullIfGone);
    return scheduled?.id === latest.id ? { ...latest, ...scheduled } : latest;
  }

  function report() {
    const until = shown.result?.valid_until;
    const expired = until && Date.parse(until) < Date.now();
    const state = failure ? `Not up to date. ${failure}` : paused ? "Paused." : "Following new results.";
    const validity =
      until && ` These ${answerOf(shown.result)} ${expired ? "expired at" : "are valid until"} ${moment(until)}.`;
    screen.live(Boolean(failure || expired), state + (validity ?? ""), toggle);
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
  for (let took = 0; ;) {
    report();
    await pause(Math.max(POLL_S, REST_FACTOR * took), asking.signal);
    if (paused || document.hidden) continue;
    const began = performance.now();
    failure = await refresh(asking).then(() => null, passing);
    took = failure ? 0 : Math.min(5, (performance.now() - began) / 1000);
  }
}

/** A click is lost if what it began on is redrawn before it ends, so a new result waits a moment for that. */
async function buttonReleased(signal) {
  for (let waits = 0; waits < 10 && document.querySelector("#view :active"); waits++) await pause(0.1, signal);
}

/** The message of an error that may be over by the next round. Any other ends the following. */
function passing(error) {
  if (error.status === 0 || error.status >= 500) return error.message;
  throw error;
}
